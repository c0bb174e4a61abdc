import copy
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from studies.helpers import BEST, MEANS, PLUGIN, coin, create, feed, rows
from studies.worker import reward_of
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.studies.store import pack, unpack
from repbandit_gym.studies.study import Pull

pytestmark = pytest.mark.slow


@pytest.mark.thorough
@pytest.mark.parametrize("gaps", [None, [("x", "c")]])
@pytest.mark.parametrize("agent", ["BayesRepBAI", "CertifiedRepBAI", "IndRAGE"])
def test_a_study_goes_on_in_a_new_process_at_every_batch(path, agent, gaps):
    create(path, agent=agent, unavailable=gaps)
    study = feed(path, coin())
    assert study.done and study.answers == BEST and not study.pending and not study.ask(5)
    assert set(study.certified.values()) == {agent != "BayesRepBAI"} and study.pulls == study.status().counts.sum()
    assert bool(gaps) == (study.status().counts[0, 2] == 0)


@pytest.mark.thorough
def test_a_sharing_certificate_goes_on_through_both_stages_with_other_random_numbers(path):
    tasks, rng = [f"t{task}" for task in range(60)], np.random.default_rng(0)
    rb.Study.create(path, tasks, list("abcdef"), agent="CertifiedRepBAI", rank=1, noise_std=1, epsilon=0.1)
    stages = set()
    while not (study := feed(path, lambda pull: rng.normal(pull.arm == "b"), 1)).done:
        stages.add(str(unpack(rows(path, "SELECT state FROM study")[0][0])["certificate.bet.stage"]))
        rows(path, f"UPDATE study SET definition = json_set(definition, '$.seed', {rng.integers(99)})")
    assert set(study.answers.values()) == {"b"} and all(study.certified.values()) and {"common", "shared"} <= stages
    assert "the stated rank holds" in study.status().claim


@pytest.mark.thorough
def test_a_plugin_has_one_pull_out_and_a_diverging_replay_loses_nothing(path):
    study = create(path, agent=PLUGIN, epsilon=0.6)
    (pull,) = study.ask(10)
    assert not study.ask(10) and study.pending == [pull]
    study.tell(pull.id, 1)
    feed(path, coin(), 8)
    shutil.copy(path, twin := path.with_name("copy"))
    assert feed(path, coin(), reopen=False).answers == BEST
    rows(twin, """UPDATE study SET definition = json_set(definition, '$.agent', 'LinGapE')""")
    with pytest.raises(rb.ReplayError, match="diverges at batch 1"):
        rb.Study.open(twin).ask()
    assert rb.Study.open(twin).pulls == 9


def test_bad_results_are_refused_and_change_nothing(path):
    study = create(path)
    first, second, *_ = study.ask(4)
    assert study.tell(first.id, np.True_) == 1 and study.tell(first.id, 1.0) == 0
    before = path.read_bytes()
    for id, reward, message in [
        (first.id, 0, "was told as 1.0"),
        (99, 1, "no pull has the id 99"),
        (second.id, np.nan, "finite"),
        (second.id, None, "finite"),
        ([second.id, second.id], [0, 1], "use `correct`"),
        ([second.id, first.id], [0, 0], "use `correct`"),
        ([second.id], [0, 1], "one reward for each"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            study.tell(id, reward)
    assert path.read_bytes() == before and study.pulls == 1 and len(study.pending) == 3
    with pytest.raises(rb.InputError, match="from 0 to 1"):
        study.tell(second.id, 1.5)
    assert study.pulls == 1 and len(study.pending) == 3
    study.fail(second.id, "dropped")
    assert study.ask(1) == [second]


def test_bad_files_and_arguments(path):
    for changes, message in [
        ({"agent": "LinGapE", "reward_range": None}, "needs the noise level"),
        ({"agent": "CertifiedRepBPI"}, "solves RepBPI"),
        ({"agent": "OracleRepBAI"}, "needs the truth"),
        ({"tasks": ["x", "x"]}, "distinct"),
        ({"unavailable": [("x", "d")]}, "unknown arm 'd'"),
        ({"features": np.eye(2)}, "one for each arm"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            create(path, **changes)
    assert not list(path.parent.iterdir())
    create(path)
    with pytest.raises(rb.InputError, match="exists already"):
        create(path)
    rows(path, "PRAGMA user_version = 99")
    for other, message in ((path, "upgrade"), (__file__, "not a study"), (path.with_name("none"), "no study")):
        with pytest.raises(rb.InputError, match=message):
            rb.Study.open(other)


def test_features_costs_and_a_budget_in_rounds(path):
    features = {"a": [1, 0], "b": [0, 1], "c": [0.5, 0.5]}
    create(path, minimize=True, features=features, budget=90, params={"rounds": 3}, reward_range=(5, 9))
    study = feed(path, lambda pull: np.dot(features[pull.arm], [6, 8] if pull.task == "x" else [8, 6]))
    assert study.answers == BEST and study.pulls == 90 and rows(path, "SELECT count(*) FROM batches") == [(3,)]
    assert study.status().means[0, 0] == pytest.approx(6, abs=0.2) and not study.status().truncated


def test_a_budget_cuts_a_batch(path):
    create(path, agent="CertifiedRepBAI", budget=10)
    study = feed(path, coin())
    assert study.done and study.status().truncated and study.pulls == 10 and not any(study.certified.values())


@pytest.mark.thorough
def test_run_tries_again_takes_over_what_was_left_and_stops_at_repeated_failures(path):
    study, calls, rng = create(path, agent="CertifiedRepBAI"), [], np.random.default_rng(0)
    study.ask(2)
    with pytest.raises(rb.MeasurementError, match=r"'c' in '.' failed 3 times, last with ZeroDivisionError"):
        study.run(lambda task, arm: 1 / (arm != "c"), progress=False)
    assert study.pulls >= 2

    def flaky(task, arm):
        calls.append(arm)
        return np.nan if len(calls) % 7 == 0 else rng.random() < MEANS[task][arm]

    study.run(flaky, jobs=3, retries=9, progress=False)
    assert study.done and study.answers == BEST


def earlier(means, count=200):
    cells = [(task, arm, round(count * mean), count) for task, own in means.items() for arm, mean in own.items()]
    return pd.DataFrame(cells, columns=["task", "arm", "reward", "n"])


def test_earlier_observations_spare_the_default_agent_its_pulls(path):
    study = create(path)
    assert [study.add(earlier(MEANS), count_column="n") for _ in range(2)] == [6, 0]
    assert not study.ask(9) and study.done and study.answers == BEST and study.status().earlier == 1200
    with pytest.raises(rb.InputError, match="no task 'z'"):
        study.add(earlier({"z": MEANS["x"]}), count_column="n")
    with pytest.raises(rb.InputError, match="from 0 to 1"):
        study.add(earlier(MEANS))


def test_earlier_observations_steer_a_certified_agent_and_prove_nothing(path):
    study = create(path, agent="CertifiedRepBAI")
    study.add(earlier({task: {"a": 0, "b": 0, "c": 1} for task in MEANS}, 10**6), count_column="n")
    study = feed(path, coin(), 2)
    assert set(study.answers.values()) == {"c"} and not any(study.certified.values())
    assert feed(path, coin()).answers == BEST


def test_killed_at_random_and_fed_by_two_processes_it_loses_and_doubles_nothing(path):
    study, log, rng = (
        create(path, agent="CertifiedRepBAI", epsilon=0.05),
        path.with_name("log"),
        np.random.default_rng(0),
    )
    log.touch()
    command, kills = [sys.executable, Path(__file__).with_name("worker.py"), path, log], 0
    workers = [subprocess.Popen(command) for _ in range(2)]
    try:
        deadline, goal = time.monotonic() + 300, 20
        while any(worker.poll() is None for worker in workers):
            assert time.monotonic() < deadline
            time.sleep(0.01)
            if kills < 5 and (told := log.read_text().count("\n")) > goal:
                workers[kills % 2].kill(), workers[kills % 2].wait()
                workers[kills % 2], kills, goal = subprocess.Popen(command), kills + 1, told + rng.integers(20, 120)
    finally:
        for worker in workers:
            worker.kill()
    stored = rows(path, "SELECT id, task, arm, reward FROM pulls")
    assert kills >= 2 and [worker.wait() for worker in workers] == [0, 0] and set(study.answers.values()) == {"a"}
    assert set(map(int, log.read_text().split())) <= {row[0] for row in stored} == set(range(1, study.pulls + 1))
    assert all(reward == reward_of(Pull(id, "", "abc"[arm]), 0) for id, _, arm, reward in stored)
    assert sum(int(size) for (size,) in rows(path, "SELECT size FROM batches")) == study.pulls


@pytest.mark.parametrize(
    "changes",
    [{}, {"unavailable": [("x", "c")]}, {"reward_range": None}, {"reward_range": None, "noise_std": 0.3, "rank": 1}],
    ids=["a range", "groups", "an unknown level", "sharing"],
)
def test_a_resumed_agent_settles_each_batch_as_one_that_never_stopped(path, changes):
    """So the error rates that are measured on envs hold for a study that resumes at every batch."""
    problem = create(path, agent="CertifiedRepBAI", tasks=list("xyzuvw"), **changes)._file.driver.problem
    agent = rb.make_agent("CertifiedRepBAI")
    agent.reset(problem, np.random.default_rng(0))
    rng = np.random.default_rng(1)
    compared = 0
    while batch := agent.next_batch():
        resumed = rb.make_agent("CertifiedRepBAI")
        resumed.resume(problem, copy.deepcopy(agent.rng), unpack(pack(agent.state())))
        tasks, arms = np.nonzero(batch.counts)
        rewards = [rng.beta(2 + arm, 3, count) for arm, count in zip(arms, batch.counts[tasks, arms], strict=True)]
        sums, squares = (np.array([(own**power).sum() for own in rewards]) for power in (1, 2))
        for either in (agent, resumed):
            either.observe_batch(rb.Tally(tasks, 0 * tasks, arms, batch.counts[tasks, arms], sums, squares))
        for key, value in agent.state().items() if not agent.finished else ():
            if key.endswith(("accounts.plain", "accounts.rejected", "_deposits")) or "claims." in key:
                assert resumed.state()[key] == pytest.approx(value), key
                compared += 1
    assert compared > 50


@pytest.mark.thorough
def test_a_full_disk_loses_no_told_result(path):
    create(path, agent="IndRAGE", tasks=range(50))
    script = """
import signal, sys, repbandit_gym as rb
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
study, told = rb.Study.open(sys.argv[1]), 0
try:
    while True:
        told += study.tell({pull.id: 0.123 for pull in study.ask(500)})
except OSError as error:
    print(told, "free space" in str(error))
"""
    limit = path.stat().st_size + 200_000
    full = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))}
    told, explained = subprocess.check_output([sys.executable, "-c", script, path], text=True, **full).split()
    study = rb.Study.open(path)
    assert explained == "True" and study.pulls == int(told) > 0 and study.tell(study.ask(1)[0].id, 1) == 1


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["bayes", "certified", "sharing"])
def test_every_format_still_opens_and_goes_on(path, name, version):
    shutil.copy(ROOT / "tests" / "formats" / f"study-v{version}-{name}.study", path)
    study, rng = rb.Study.open(path), np.random.default_rng(1)
    assert study.pulls > 0 and len(study.pending) == 1 and not study.done

    def measure(pull):
        return rng.normal(3 * (pull.arm == "a")) if name == "sharing" else rng.random() < 0.2 + 0.6 * (pull.arm == "a")

    study.tell(study.pending[0].id, measure(study.pending[0]))
    study = feed(path, measure, reopen=False)
    assert set(study.answers.values()) == {"a"} and all(study.certified.values()) == (name != "bayes")


def test_features_may_be_keyed_by_arms_that_are_numbers(path):
    study = rb.Study.create(path, ["x"], [1, 2], features={2: [0, 3], 1: [4, 0]}, epsilon=0.1)
    assert study._file.driver.problem.arms.tolist() == [[4, 0], [0, 3]]


def test_a_table_that_has_grown_is_not_counted_twice(path):
    study, rewards = create(path), np.random.default_rng(0).random(12)
    table = pd.DataFrame({"task": "x", "arm": list("abc") * 4, "reward": rewards})
    assert study.add(table[:6]) == 6
    with pytest.raises(rb.InputError, match="6 of the 9 rows"):
        study.add(table[:9])
    assert study.add(table[:9], repeats="skip") == 3 and study.add(table[9:]) == 3 and study.status().earlier == 12
    assert study.add(table[:6], repeats="keep") == 6


def test_its_own_results_are_no_earlier_observations(path):
    study = create(path)
    feed(path, lambda pull: pull.id / 997, 1).export(table := path.with_name("all.csv"))
    with pytest.raises(rb.InputError, match="6 of the 6 rows"):
        study.add(table)


@pytest.mark.parametrize("agent", ["BayesRepBAI", "CertifiedRepBAI", "Uniform"])
def test_a_result_that_never_comes_does_not_hide_the_others(path, agent):
    params = {"rounds": 1} if agent == "BayesRepBAI" else {}
    study = create(path, agent=agent, params=params, budget=36, minimize=True, reward_range=None, noise_std=0.01)
    pulls = study.ask(99)
    assert study.answers == {"x": None, "y": None}
    lost = next(pull for pull in pulls if pull.arm == "a")
    study.tell({pull.id: MEANS[pull.task][pull.arm] for pull in pulls if pull != lost})
    before, status = path.read_bytes(), study.status()
    assert study.answers == {"x": "c", "y": "c"} and status.means[1, 2] == pytest.approx(0.2, abs=0.02)
    assert path.read_bytes() == before and not status.done


def test_earlier_observations_reach_the_answers_at_once(path):
    study = create(path)
    study.add(earlier(MEANS), count_column="n")
    assert study.answers == BEST and study.status().confidences.min() > 0.99
    assert feed(path, coin()).done
    study.add(earlier({task: {"a": 0.1, "b": 0.1, "c": 0.9} for task in MEANS}, 10**4), count_column="n")
    assert study.answers == {"x": "c", "y": "c"}


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"reward_range": None, "unavailable": [("x", "c"), ("y", "a"), ("y", "c")]},
        {"reward_range": None, "budget": 8, "features": {"a": [1, 0], "b": [0, 1], "c": [0.3, 0.3]}},
        {"reward_range": None, "params": {"share": False}},
    ],
)
def test_the_first_few_results_give_a_modest_status(path, changes):
    study, rng = create(path, **changes), np.random.default_rng(0)
    for _ in range(4):
        (pull,) = study.ask()
        study.tell(pull.id, rng.random())
        status = study.status()
        assert status.available[[0, 1], status.answers].all() and 0 < status.confidences[0] < 0.99


def test_a_pull_stands_for_its_id_and_a_tensor_for_its_value(path):
    torch = pytest.importorskip("torch")
    study = create(path)
    pulls = study.ask(6)
    rewards = torch.tensor([0.25, 0.5], requires_grad=True) * 1
    assert study.tell(pulls[0], 1.0) == study.tell(pulls[1].id, rewards[0]) == study.tell({pulls[2]: rewards[1]}) == 1
    assert study.tell(pulls[3:5], rewards) == 2
    assert rows(path, "SELECT reward FROM pulls") == [(1,), (0.25,), (0.5,), (0.25,), (0.5,), (None,)]
    with pytest.raises(rb.InputError, match="another study's"):
        study.tell(pulls[5]._replace(task="z"), 1)


@pytest.mark.thorough
def test_a_resumable_plugin_is_never_replayed(path):
    code = path.with_name("cycle.py")
    code.write_text("""
import numpy as np

class Cycle:
    def reset(self, problem, rng):
        self.resume(problem, rng, {"sums": np.zeros((2, 3))})
    def act(self, observation):
        return int(self.rng.integers(2)), int(self.rng.integers(3))
    def observe(self, observation, action, reward):
        self.sums[action] += reward
    def recommend(self):
        return self.sums.argmax(axis=1)
    def state(self):
        return {"sums": self.sums}
    def resume(self, problem, rng, state):
        self.rng, self.sums = np.random.default_rng(), state["sums"]
""")
    create(path, agent=f"{code}:Cycle", budget=12)
    study = feed(path, lambda pull: 1, 11)
    study.ask(1)
    assert (unpack(rows(path, "SELECT state FROM study")[0][0])["sums"] == study.status().counts).all()
