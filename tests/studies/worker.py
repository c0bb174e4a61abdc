"""Feeds a study in shuffled order until it is done or killed. It logs each result once it is told."""

import os
import sys

import numpy as np

import repbandit_gym as rb

RATES = {"a": 0.5, "b": 0.35, "c": 0.1}


def reward_of(pull, seed):
    """Fixed by the pull's id, so that two processes that measure the same pull agree."""
    return float(np.random.default_rng([seed, pull.id]).random() < RATES[pull.arm])


if __name__ == "__main__":
    study, rng, log = (
        rb.Study.open(sys.argv[1]),
        np.random.default_rng(),
        os.open(sys.argv[2], os.O_WRONLY | os.O_APPEND),
    )
    while not study.done:
        pulls = study.ask(int(rng.integers(1, 30))) or study.pending[:30]
        for index in rng.permutation(len(pulls)):
            study.tell(pulls[index].id, reward_of(pulls[index], 0))
            os.write(log, f"{pulls[index].id}\n".encode())
