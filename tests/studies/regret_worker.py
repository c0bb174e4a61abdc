"""Feeds a study, and prints its bound after each batch. Given a number of batches, it is killed within the next."""

import itertools
import os
import signal
import sys

import numpy as np

import repbandit_gym as rb

# The arms of a 2 x 3 factorial design. Its features have tied singular values, where processors differ most.
FACTORIAL = {f"{first}{second}": [*np.eye(2)[first], *np.eye(3)[second]] for first in range(2) for second in range(3)}


def mean_of(arm):
    return 100 + (arm[0] == "1") + (arm[1] == "2")


def tell(study, pulls):
    """Each reward is fixed by its pull's id, so all processes agree."""
    study.tell({pull: np.random.default_rng(pull.id).normal(mean_of(pull.arm)) for pull in pulls})


def bounds_by_batch(study):
    while not study.done:
        tell(study, study.pending or study.ask(10**5))
        yield study.status().regret_bound


if __name__ == "__main__":
    study = rb.Study.open(sys.argv[1])
    most = int(sys.argv[2]) if len(sys.argv) > 2 else None
    print(*itertools.islice(bounds_by_batch(study), most), flush=True)
    if most is not None:
        tell(study, study.ask(10**5)[::2])
        os.kill(os.getpid(), signal.SIGKILL)
