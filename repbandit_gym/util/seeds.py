"""Random generators that are independent of each other, and of every episode, even when their seeds are equal."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """What a generator is for. Changing a number changes every seeded result. A run's checkpoints use the number 6."""

    INSTANCE = 2
    SHUFFLE = 3
    PROBE = 4
    """The fixed sample of a continuous instance's contexts, for diagnostics."""
    EVALUATION = 5
    """The contexts on which every answer to a continuous instance is scored."""


def generator(seed: int, purpose: Purpose) -> np.random.Generator:
    """The generator of this seed for this purpose."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(purpose),)))
