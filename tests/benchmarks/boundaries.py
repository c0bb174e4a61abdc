"""For each goal with terms, envs in which every wrong answer is wrong by just over epsilon."""

import numpy as np

import repbandit_gym as rb

EPSILON = 0.1
JUST_OVER = 0.105


def rewards(means, size=200):
    """These means on pools whose arms are unrelated, as coins, and under Gaussian noise on draws and on items."""
    rng = np.random.default_rng(0)
    pools = [1.0 * np.column_stack([rng.permutation(size) < round(mean * size) for mean in own]) for own in means]
    table = rb.BAIInstance(np.eye(len(means[0])), means)
    return {
        "pool": {"instance": rb.BAIInstance.of_items(pools)},
        "coins": {"instance": table, "noise": "bernoulli"},
        "gaussian": {"instance": table, "noise_std": 0.5},
        "endless": {"instance": table, "noise_std": 0.5, "item_std": 1.0},
    }


def cases(means, **terms):
    return {kind: params | terms | {"epsilon": EPSILON} for kind, params in rewards(means).items()}


BOUNDARIES = {
    # The arm that is behind wins by far in the light task, so a proof that ignored the weights would choose it.
    "overall": cases([[0.3, 0.6], [0.74, 0.5]], goal="overall", task_weights=[1, 3]),
    # The cheapest arm is just too far behind, and the middle one is just too near to be passed over.
    "cheapest": cases([[0.5 - JUST_OVER, 0.5 + JUST_OVER, 0.7]], goal="cheapest", margin=0.2, prices=[1, 2, 3]),
    "versus": cases([[0.7, 0.5 - JUST_OVER, 0.5 + JUST_OVER]], goal="versus", baseline=0, margin=0.2),
}
