"""The goals with weights, prices or a baseline, and what an env charges."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import make, play

import repbandit_gym as rb

MEANS = np.array([[0.5, 0.7, 0.75], [0.6, 0.3, 0.65]])
TABLE = {"instance": rb.BAIInstance(np.eye(3), MEANS, arm_names=list("abc")), "noise_std": 0.1}
PRICES = [1, 4, 20]
eighths = st.lists(st.integers(0, 8), min_size=8, max_size=8).map(lambda values: np.reshape(values, (2, 4)) / 8)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(eighths, eighths, st.sampled_from([0, 1 / 8, 3 / 8]), st.sampled_from([1 / 16, 3 / 16]))
def test_the_scores_are_those_of_the_plain_definitions(means, prices, margin, epsilon):
    def is_right(recommendation, **params):
        env = make(instance=rb.BAIInstance(np.eye(4), means), epsilon=epsilon, **params).unwrapped
        assert env.score(env.problem.goal.answers(means)).regrets.max() < 1e-12
        return env.score(recommendation).task_correct[0]

    gaps = means[0].max() - means[0]
    overall = 0.75 * means[0] + 0.25 * means[1]
    for arm in range(4):
        will_do = gaps[arm] <= margin + epsilon
        none_cheaper = all(gaps[other] > margin - epsilon for other in range(4) if prices[0, other] < prices[0, arm])
        assert is_right([arm, 0], goal="cheapest", margin=margin, prices=prices + 1) == (will_do and none_cheaper)
        assert is_right([arm, arm], goal="overall", task_weights=[3, 1]) == (overall.max() - overall[arm] <= epsilon)
    for mask in itertools.islice(itertools.product([True, False], repeat=4), 0, 8, 3):
        behind = means[0, 0] - means[0]
        expected = all(
            behind[arm] <= margin + epsilon if mask[arm] else behind[arm] >= margin - epsilon for arm in range(4)
        )
        assert is_right([mask, mask], goal="versus", baseline=0, margin=margin) == expected


@pytest.mark.parametrize("seed", range(3))
def test_the_terms_follow_a_shuffle(seed):
    def answers(**params):
        env = make(**TABLE, epsilon=0.01, shuffle_seed=seed, **params).unwrapped
        instance = env.instance
        goal = env.problem.goal
        named = [goal.named(answer, instance.arm_names) for answer in goal.answers(instance.means)]
        return [sorted(named[task]) for task in np.argsort(instance.means.max(axis=1))[::-1]]

    assert answers(goal="versus", baseline="b", margin=0.1) == [["b", "c"], ["a", "b", "c"]]
    assert answers(goal="cheapest", margin=0.1, prices=[[1, 4, 20], [9, 1, 2]]) == [["b"], ["c"]]
    assert make(**TABLE, shuffle_seed=seed, prices=PRICES).unwrapped.problem.prices[0].tolist() == [
        PRICES["abc".index(name)] for name in make(**TABLE, shuffle_seed=seed).unwrapped.instance.arm_names
    ]


@pytest.mark.parametrize("stepwise", [False, True])
@pytest.mark.parametrize("name", ["BayesRepBAI", "CertifiedRepBAI", "Uniform", "LinGapE", "SequentialHalving"])
def test_every_agent_pays_and_none_passes_max_spend(name, stepwise):
    agent = rb.make_agent(name)
    result = rb.run(agent, make(**TABLE | {"noise_std": 1}, prices=PRICES, max_spend=900), seed=0, stepwise=stepwise)
    assert 700 < result.spend <= 900
    if not stepwise:
        assert result.spend == (agent.counts * PRICES).sum() or name == "LinGapE"


def test_without_prices_there_is_no_spend():
    assert play("Uniform", **TABLE, budget=30).spend is None
    assert play("Uniform", **TABLE, budget=30, prices=PRICES).spend == 10 * sum(PRICES)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"goal": "cheapest", "margin": 0.1}, "needs `margin` and `prices`"),
        ({"goal": "versus"}, "needs `baseline`"),
        ({"goal": "versus", "baseline": "z"}, "unknown baseline"),
        ({"goal": "versus", "baseline": 3, "shuffle_seed": 0}, "not an arm"),
        ({"margin": 0.1}, "belongs to goal=cheapest or versus"),
        ({"goal": "overall", "task_weights": "size"}, "no pools"),
        ({"goal": "overall", "task_weights": [1, 2, 3], "shuffle_seed": 0}, "one for each of 2 tasks"),
        ({"goal": "overall", "task_weights": [1, 0]}, "positive"),
        ({"prices": [1, 2]}, "prices has shape"),
        ({"prices": [1, -2, 3]}, "from 0"),
        ({"max_spend": 10}, "give `prices`"),
        ({"prices": PRICES, "max_spend": 10}, "below the price 20"),
    ],
)
def test_terms_that_do_not_fit_are_refused(params, message):
    with pytest.raises(rb.InputError, match=message):
        make(**TABLE, epsilon=0.1, **params)


def test_a_margin_needs_an_epsilon_a_budget_or_a_pool():
    with pytest.raises(rb.InputError, match="right at the margin"):
        play("CertifiedRepBAI", **TABLE, goal="versus", baseline=0)
    with pytest.raises(rb.InputError, match="does not list 'overall'"):
        play("LinGapE", **TABLE, goal="overall")
