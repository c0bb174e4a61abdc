"""Envs whose arms meet the same items."""

import itertools
import json
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from support import ROOT, assert_mean, make

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results
from repbandit_gym.cli import main
from repbandit_gym.interface.steps import Steps
from repbandit_gym.wrappers import ActionMask, FlatAction

# A result shows its task in the hundreds, its item in the tens, and its arm in the units.
POOLS = [100 * task + 10 * np.arange(size)[:, None] + np.arange(3) for task, size in enumerate([3, 3, 7])]
NUMBERED = rb.BAIInstance.of_items(POOLS)
LEAST_P_VALUE = 0.001


def started(seed=0, instance=NUMBERED, **params):
    env = make(instance=instance, **params)
    env.reset(seed=seed)
    return env


class Grader(rb.BatchedAgent):
    """Grades everything in one batch."""

    supports_items = True
    guarantee = "proven"

    def reset(self, problem, rng):
        self.sums = np.zeros(problem.available.shape)
        super().reset(problem, rng)

    def plan(self):
        tally = yield rb.Pulls(self.problem.num_items[:, None] * self.problem.available)
        self.sums = tally.table(self.sums.shape)

    def recommend(self):
        return self.sums.argmax(axis=1)


def test_arms_meet_one_order_and_then_start_again():
    env = started()
    items = [[env.step((2, arm))[1] - 200 - arm for _ in range(14)] for arm in range(3)]
    assert items[0] == items[1] == items[2] == 2 * items[0][:7]
    assert sorted(items[0][:7]) == list(range(0, 70, 10))
    assert env.pulls == 42


def test_orders_are_uniform_and_independent_by_task():
    env = started()
    orders = Counter()
    for _ in range(1080):
        env.reset()
        orders[tuple(env.pull_batch(rb.Pulls([[3, 0, 0]] * 2, by_item=True)).rewards)] += 1
    assert len(orders) == 36
    assert stats.chisquare(list(orders.values())).pvalue > LEAST_P_VALUE


@pytest.mark.parametrize("by_item", [False, True])
@pytest.mark.parametrize("params", [{}, {"noise_std": 0, "item_std": 2}])
def test_batches_give_what_steps_give_even_with_repeated_rows_and_a_budget(by_item, params):
    rng = np.random.default_rng(0)
    for seed in range(8):
        batched = started(seed, budget=250, **params)
        stepped = started(seed, budget=250, **params)
        while batched.pulls < 249:
            assert batched.step((2, 1))[1] == pytest.approx(stepped.step((2, 1))[1])
            batch = rb.Pulls(rng.integers(12, size=(5, 3)), rng.integers(3, size=5), by_item=by_item)
            tally = batched.pull_batch(batch)
            steps = Steps(batch, stepped.problem)
            for _ in range(tally.total):
                steps.add(0, stepped.step(steps.choose(0))[1])
            for field in ("rows", "actions", "counts", "sums", "scatter", "rewards"):
                assert getattr(tally, field) == pytest.approx(getattr(steps.tally(), field))


@pytest.mark.parametrize("passes", [10**15, 10**30])
def test_a_huge_batch_is_exact_and_leaves_the_arm_at_the_right_item(passes):
    order = started().pull_batch(rb.Pulls([[7, 0, 0]], [2], by_item=True)).rewards
    env = started()
    tally = env.pull_batch(rb.Pulls([[7 * passes + 2, 0, 0]], [2]))
    assert tally.sums[0] == pytest.approx(passes * order.sum())
    assert tally.scatter[0] == pytest.approx(7 * passes * order.var())
    assert env.step((2, 0))[1] == order[2]


@pytest.mark.parametrize(("params", "by_item"), [({}, True), ({"item_std": 1}, False), ({"noise": "gaussian"}, True)])
def test_a_batch_too_large_to_simulate_is_refused_and_spends_nothing(params, by_item):
    env = started(**params)
    with pytest.raises(rb.ScheduleError, match="smaller batches"):
        env.pull_batch(rb.Pulls([[10**20, 0, 0]], by_item=by_item))
    assert env.step((0, 0)) == started(**params).step((0, 0))


def test_endless_items_are_gaussian_shared_by_arms_and_otherwise_independent():
    count = 20_000
    env = started(noise_std=3, item_std=4)
    rewards = env.pull_batch(rb.Pulls([[count, count, 0]] * 2, by_item=True)).rewards.reshape(4, count)
    errors = rewards - NUMBERED.means[:2, :2].reshape(4, 1)
    assert stats.kstest(errors[0] / 5, "norm").pvalue > LEAST_P_VALUE
    covariance = np.kron(np.eye(2), [[25, 16], [16, 25]])
    assert_mean(errors.T[:, :, None] * errors.T[:, None], covariance)
    assert_mean(errors[0, 1:] * errors[0, :-1], 0)
    env.reset()
    assert_mean(errors[0] * (env.pull_batch(rb.Pulls([[count, 0, 0]], by_item=True)).rewards - 10), 0)


def test_what_agents_are_told():
    def told(**params):
        problem = started(**params).problem
        return problem.paired, problem.noise_std, problem.item_std, problem.reward_range

    binary = [[[0, 1], [1, 1]]]
    assert told(noise_std=3, item_std=4) == (True, 5, 4, None)
    assert told(noise_std=3, item_std=0) == (True, 3, 0, None)
    assert told(item_std=4, reveal_noise=False) == (True, None, 0, None)
    assert told(reward_range=(0, 300)) == (True, 150, 0, (0, 300))
    assert told(noise="replay", reward_range=(0, 300)) == (False, 150, 0, (0, 300))
    assert told() == (True, pytest.approx(np.sqrt((200 + 200 + 2800) / 10)), 0, None)
    assert told(instance=rb.BAIInstance.of_items(binary)) == (True, 0.5, 0, (0, 1))
    assert told(instance=rb.BAIInstance.of_items(binary, minimize=True)) == (True, 0.5, 0, (-1, 0))


def test_shuffling_and_minimizing_keep_each_cell_its_results():
    env = started(instance=rb.BAIInstance.of_items(POOLS, minimize=True), shuffle_seed=3)
    for task, arm in itertools.product(range(3), repeat=2):
        costs = [-env.step((task, arm))[1] for _ in range(env.problem.num_items[task])]
        assert sorted(costs) == POOLS[int(env.instance.task_name(task))][:, int(env.instance.arm_name(arm))].tolist()


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("params", [{}, {"item_std": 2}])
def test_a_vector_env_gives_the_numbers_of_sync_mode(mode, params):
    arguments = {"instance": NUMBERED, "budget": 9, **params}
    native = gym.make_vec("RepBAI-v0", 4, autoreset_mode=mode, **arguments)
    sync = gym.make_vec("RepBAI-v0", 4, "sync", {"autoreset_mode": mode}, **arguments)
    native.reset(seed=5)
    sync.reset(seed=5)
    for actions in np.random.default_rng(0).integers(3, size=(40, 4, 2)):
        assert native.step(actions)[1] == pytest.approx(sync.step(actions)[1])


def test_ties_score_as_ties_and_stop_only_agents_that_know_no_items():
    env = make(instance=rb.BAIInstance.of_items([[[0.1, 0.3], [0.2, 0.0], [-0.3, -0.3]]]))
    assert env.score([0]).correct and env.score([1]).correct
    assert rb.run(Grader(), env, seed=0).samples == 6
    with pytest.raises(rb.InputError, match="tied"):
        rb.run(rb.make_agent("LinGapE"), env, seed=0)


def test_checkpoints_change_no_run():
    env = make(instance=NUMBERED, budget=20)
    agent = Grader()
    rb.run(agent, env, seed=0)
    places = env.supply.places.copy()
    assert rb.run(agent, env, seed=0, checkpoints=[5, 11]).samples == 20
    assert np.array_equal(env.supply.places, places)


def test_an_agent_that_knows_no_items_runs_with_a_void_proof():
    result = rb.run(rb.make_agent("IndRAGE"), make(num_tasks=2, item_std=0.1), seed=0)
    assert result.guarantee == "proof void"


def test_masks_rule_out_exhausted_cells_until_all_are():
    instance = rb.BAIInstance.of_items([[[0, 1], [1, 1]], [[1, np.nan]]], available=[[True, True], [True, False]])
    env = ActionMask(FlatAction(gym.make("RepBAI-FixedBudget-v0", instance=instance)))
    env.reset(seed=0)
    actions = []
    for _ in range(5):
        actions.append(env.action_masks().argmax())
        env.step(actions[-1])
    assert actions == [0, 0, 1, 1, 2]
    assert env.action_masks().any()


def test_pools_are_saved_and_format_3_opens(tmp_path):
    rb.save_instance(NUMBERED, tmp_path / "new.npz")
    for path in (tmp_path / "new.npz", ROOT / "tests" / "formats" / "instance-v3.npz"):
        env = started(instance=path)
        assert env.problem.num_items.tolist() == [3, 3, 7]
        assert np.array_equal(env.instance.pools.rewards, np.concatenate(POOLS))


@pytest.mark.thorough
def test_flags_and_experiments_take_items(tmp_path, capsys):
    table = tmp_path / "graded.csv"
    table.write_text("task,q,a,b\nt,1,0,1\nt,2,1,1\n")
    assert main(["info", "--json", "--table", str(table), "--item-column", "q"]) == 0
    assert json.loads(capsys.readouterr().out)["num_items"] == [2]
    assert main(["info", "--json", "--num-tasks", "2", "--item-std", "0"]) == 0
    assert json.loads(capsys.readouterr().out)["lower_bound_full"] is None
    env = {"id": "RepBAI-v0", "instance": str(table), "item_column": ["q"], "budget": 4}
    bench({"runs": 2, "env": env, "agents": [{"name": "Uniform"}]}, tmp_path / "out", jobs=1)
    assert [record["correct"] for record in read_results(tmp_path / "out")] == [True, True]


@pytest.mark.parametrize(
    ("env_id", "params", "message"),
    [
        ("RepBAI-v0", {"noise": "items"}, "item_column"),
        ("RepBAI-v0", {"item_std": -1}, "item_std"),
        ("RepBAI-v0", {"item_std": 1, "noise": "uniform"}, "for Gaussian noise"),
        ("RepBAI-v0", {"item_std": 1, "reward_range": (0, 1)}, "leave any"),
        ("RepBAI-v0", {"instance": NUMBERED, "reward_range": (0, 261)}, "arm 2 in task 2 gives 262"),
        ("RepBPI-v0", {"item_std": 1}, "only RepBAI"),
        ("RepBAI-FixedConfidence-v0", {"item_std": 1}, "no proof on items"),
    ],
)
def test_bad_arguments_are_refused(env_id, params, message):
    with pytest.raises(rb.InputError, match=message):
        gym.make(env_id, **params)


@pytest.mark.parametrize(
    ("pools", "message"),
    [
        ([], "empty"),
        (3, "arrays of numbers"),
        (np.eye(2), r"pools\[0\] has shape \(2,\)"),
        ([np.eye(2), np.eye(3)], "has 3 arms"),
        ([[[0, np.nan]]], r"pools\[0\]\[0, 1\] is nan"),
    ],
)
def test_bad_pools_are_refused(pools, message):
    with pytest.raises(rb.InputError, match=message):
        rb.BAIInstance.of_items(pools)
