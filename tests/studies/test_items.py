"""Studies whose arms are all measured on the same items."""

import copy
import csv
import hashlib
import itertools
import pickle
import shutil
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chisquare
from studies.helpers import create, feed, rows
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.studies.audit import refute_stated_level
from repbandit_gym.studies.item_order import ItemOrder
from repbandit_gym.studies.store import ITEM_RESULT

pytestmark = pytest.mark.slow

AGENTS = Path(__file__).with_name("item_agents.py")
AWARE = f"{AGENTS}:Aware"
UNAWARE = f"{AGENTS}:Unaware"
POOL = [10, 11, 12, 13, 14, 15]
CELLS = list(itertools.product("xy", "abc"))


def make(path, **changes):
    """By default, its agent grades everything in three batches."""
    return create(path, **{"items": POOL, "agent": AWARE} | changes)


def grade(task, arm, item):
    """A result from 0 to 1 that differs for every task, arm and item."""
    return hashlib.sha256(f"{task}{arm}{item}".encode()).digest()[0] / 512 + (arm == "b") / 2


def grade_pull(pull):
    return grade(pull.task, pull.arm, pull.item)


def finish(study):
    """Ask and tell to the end, and give the (task, arm, item) of each pull."""
    calls = []
    for pulls in iter(lambda: study.ask(1000), []):
        study.tell({pull: grade_pull(pull) for pull in pulls})
        calls += [(pull.task, pull.arm, pull.item) for pull in pulls]
    assert study.done
    return calls


def run(study):
    """The same by `Study.run`."""
    calls = []

    def measure(*call):
        calls.append(call)
        return grade(*call)

    study.run(measure, progress=False)
    return calls


def items_by_cell(calls):
    met = defaultdict(list)
    for task, arm, item in calls:
        met[task, arm].append(item)
    return met


def table_of(calls):
    return pd.DataFrame([(*call, grade(*call)) for call in calls], columns=["task", "arm", "item", "reward"])


def test_a_pull_is_still_a_tuple_of_three():
    pull = rb.Pull(1, "x", "a", item=0)
    assert pull == (1, "x", "a") == rb.Pull(1, "x", "a") and len(pull) == 3 and hash(pull) == hash((1, "x", "a"))
    assert rb.Pull(1, "x", "a").item is None and repr(rb.Pull(1, "x", "a")) == "Pull(id=1, task='x', arm='a')"
    for same in (pickle.loads(pickle.dumps(pull)), copy.deepcopy(pull), pull._replace(id=1)):
        assert repr(same) == "Pull(id=1, task='x', arm='a', item=0)"


def test_arms_share_their_tasks_order_and_the_agent_gets_each_reward(path):
    pools = {"x": np.arange(6), "y": ["007", 2.5, Path("q"), 7, "=1", 10**15]}
    study = make(path, items=pools, minimize=True)
    met = items_by_cell(finish(study))
    assert all(met[task, arm] == met[task, "a"] for task, arm in CELLS)
    assert sorted(map(repr, met["x", "a"])) == list("012345")
    assert set(met["y", "a"]) == {"007", 2.5, "q", 7, "=1", 10**15}
    for batch, tally in enumerate(study._file.driver._agent.tallies):
        expected = [-grade(*cell, item) for cell in CELLS for item in met[cell][2 * batch : 2 * batch + 2]]
        assert tally.rewards.tolist() == expected
    status = study.status()
    assert status.guarantee == "proven" and "does not depend on when" in status.claim and not status.widths.any()


def test_the_order_is_uniform_independent_and_fixed_for_good():
    orders = Counter()
    for key in range(1800):
        order = ItemOrder([0, 1, 2], ["x", "y"], str(key))
        orders[tuple(order.number_at(task, place) for task in (0, 1) for place in range(3))] += 1
    assert len(orders) == 36 and chisquare(list(orders.values())).pvalue > 1e-3
    labels = [hashlib.sha256(f"key 1 {index}".encode()).hexdigest() for index in range(9)]
    order = ItemOrder(list(range(9)), ["x", "y"], "key")
    assert [order.number_at(1, place) for place in range(9)] == np.argsort(labels).tolist()


def test_endless_items_are_distinct_seeds(path):
    order = ItemOrder("endless", ["x", "y"], "key")
    seeds = np.array([order.number_at(task, place) for task in (0, 1) for place in range(2000)])
    assert len(set(seeds)) == 4000 and seeds[:2].tolist() == [2958254687, 2510075385]
    assert chisquare(np.bincount(seeds >> 28)).pvalue > 1e-3 and chisquare(np.bincount(seeds % 16)).pvalue > 1e-3
    study = make(path, items="endless")
    calls = finish(study)
    assert len({item for _, _, item in calls}) == 12 and all(type(item) is int for _, _, item in calls)
    assert "the items are independent" in study.status().claim


def test_a_seed_repeats_the_order_but_the_agent_is_not_given_it(tmp_path):
    studies = [make(tmp_path / str(run), items="endless", seed=seed) for run, seed in enumerate([5, 5, 6, None])]
    first_items = [study.ask()[0].item for study in studies]
    assert first_items[0] == first_items[1] and len(set(first_items)) == 3
    assert studies[0]._file.driver._agent.rng.bit_generator.seed_seq.entropy > 2**200


def test_an_item_stays_through_failures_reopening_and_any_size_of_ask(path):
    params = {"rounds": 1, "size": 3, "copies": 2}
    expected = make(path.with_name("at once"), params=params).ask(100)
    make(path, params=params)
    for count in (1, 7, 4, 13, 11):
        pulls = rb.Study.open(path).ask(count)
    study = rb.Study.open(path)
    study.fail(pulls[0], "timeout")
    assert repr(study.ask(5)) == repr(pulls[:1])
    assert repr(rb.Study.open(path, read_only=True).pending) == repr(expected)
    with pytest.raises(rb.InputError, match="another study's"):
        study.tell(pulls[0]._replace(item=99), 1)


def test_an_agent_without_items_starts_a_new_pass_and_proves_nothing(path):
    study = make(path, agent=UNAWARE, items=[1, 2, 3])
    study.add(table_of([(*cell, item) for cell in CELLS for item in (1, 2, 3)]))
    assert len(finish(study)) == 18 and study.pulls == 36  # It pays for the second pass.
    status = study.status()
    assert status.guarantee == "proof void" and not status.certified.any() and "fresh draw" in status.claim


@pytest.mark.parametrize(("agent", "items", "warns"), [(AWARE, POOL, 0), (UNAWARE, POOL, 1), (AWARE, "endless", 1)])
def test_a_tie_ends_only_in_a_pool(path, agent, items, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        make(path, agent=agent, items=items, epsilon=0)
    assert len(caught) == warns


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (200, r"range\(200\)"),
        ("Endless", '"endless"'),
        ([], "is empty"),
        ([1, "1"], "twice"),
        ([1, 1.0], "twice"),
        ([1, None], "finite number"),
        ([float("nan")], "finite number"),
        ({"x": [1]}, "no ids for 'y'"),
        ({"x": [1], "y": [1], "z": [1]}, "unknown task"),
        ({"x": [1], "y": "endless"}, "give a list"),
    ],
)
def test_bad_items_are_refused(path, items, message):
    with pytest.raises(rb.InputError, match=message):
        make(path, items=items)


def test_measure_must_take_an_item(path):
    with pytest.raises(rb.InputError, match=r"measure\(task, arm, item\)"):
        make(path).run(lambda task, arm: 1)


def test_cached_results_are_not_asked_for_and_change_nothing_else(path):
    plain = make(path.with_name("plain"))
    calls = finish(plain)
    cached = calls[:24] + calls[25::2]  # Two whole batches, and half of the third.
    study = make(path)
    assert study.add(table_of(cached)) == 30 and study.add(table_of(cached + cached)) == 0
    assert (study.status().earlier, study.status().cached, study.pulls) == (0, 30, 0)
    (pull,) = study.ask()
    assert (pull.id, pull.task, pull.arm, pull.item) == (25, *calls[24])
    assert study.add(table_of(calls[24:25])) == 1 and not study.pending
    assert sorted(run(study)) == sorted(calls[26::2]) and study.status().reused == 31
    query = "SELECT id, task, arm, item, reward FROM pulls"
    assert rows(path, query) == rows(path.with_name("plain"), query)


def test_a_table_that_does_not_fit_is_refused_whole(path):
    study = make(path)
    (pull,) = study.ask()
    study.tell(pull, 1)
    study.add(table_of([("y", "c", 10)]))
    fresh = table_of([("y", "b", 11)])
    for row, message in [
        ((pull.task, pull.arm, pull.item, 0), "cannot change"),
        (("y", "c", 10, 1), "cannot change"),
        (("y", "b", 11, 0), "cannot change"),
        (("y", "b", 99, 0), "no item '99'"),
        (("y", "b", "10,000", 0), "two numbers"),
        (("y", "b", 12, 2), "from 0 to 1"),
    ]:
        with pytest.raises(rb.InputError, match=message):
            study.add(pd.concat([fresh, pd.DataFrame([row], columns=fresh.columns)]))
    with pytest.raises(rb.InputError, match="one result"):
        study.add(fresh.assign(reward=1, trials=2), count_column="trials")
    path.with_name("empty.csv").touch()
    with pytest.raises(rb.InputError, match="no table"):
        study.add(path.with_name("empty.csv"))
    assert study.status().cached == 1


def test_a_wide_table_fills_the_cache(path):
    study = make(path)
    wide = table_of([(*cell, item) for cell in CELLS for item in POOL]).pivot(index=["task", "item"], columns="arm")
    wide = wide["reward"].reset_index()
    assert study.add(wide[:3].rename(columns={"item": "question"}), item_column="question") == 9
    assert study.add(wide) == 27 and not study.ask() and study.done and study.answers == {"x": "b", "y": "b"}


@pytest.mark.filterwarnings("ignore:.*no use of earlier")
@pytest.mark.parametrize("items", [["007", "7", 2.5, "1-2", 10**15, -3], "endless"])
def test_an_export_comes_back_exactly(path, items):
    study = make(path, items=items)
    study.add(pd.DataFrame({"task": ["x"], "arm": "a", "reward": 3, "n": 4}), count_column="n")
    study.add(table_of([("x", "a", item) for item in (POOL if items == "endless" else items)]))
    feed(path, grade_pull, most=1).export(path.with_name("first.csv"))
    other = make(path.with_name("other"), items=items, seed=1)
    other.add(path.with_name("first.csv"))
    other.export(path.with_name("second.csv"))
    first, second = (pd.read_csv(path.with_name(name), dtype=str) for name in ("first.csv", "second.csv"))
    assert first.drop(columns="id").equals(second.drop(columns="id")) and other.status().earlier == 4
    assert study.add(path.with_name("first.csv")) == 0
    with pytest.raises(rb.InputError, match="export"):
        study.tell_sheet(path.with_name("first.csv"))


def test_a_sheet_names_its_items_and_they_are_checked(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    new = ["study", "new", "s", "--tasks", "x", "--arms", "a", "b", "--agent", AWARE, "--items", "1", "2", "3"]
    assert main(new) == 0 and main(["study", "ask", "s", "--out", "sheet.csv"]) == 0
    study = rb.Study.open("s")
    sheet = pd.read_csv("sheet.csv").assign(reward=1)
    assert sheet["item"].tolist() == [pull.item for pull in study.pending]
    for changed, message in [(sheet.assign(item=2), "is on the item"), (sheet.drop(columns="item"), "is missing")]:
        changed.to_csv("changed.csv", index=False)
        with pytest.raises(rb.InputError, match=message):
            study.tell_sheet("changed.csv")
    sheet.astype({"item": float}).to_csv("filled.csv", index=False, sep=";", quoting=csv.QUOTE_ALL)
    assert study.tell_sheet("filled.csv") == (4, 0)
    table_of([("x", "a", item) for item in (1, 2, 3)]).assign(reward=1).to_csv("old.csv", index=False)
    assert main(["study", "add", "s", "old.csv", "--item-column", "item"]) == 0 and main(["study", "status", "s"]) == 0
    assert "Of 1 in the cache, 0 are among the results" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE pulls SET item = (item + 1) % 6 WHERE id = 3",
        "UPDATE pulls SET place = 9 WHERE id = 3",
        "UPDATE cache SET reward = 0.125",
        "DELETE FROM cache",
        'UPDATE study SET definition = replace(definition, \'"order_key": "\', \'"order_key": "0\')',
    ],
)
def test_a_changed_item_is_noticed(path, change):
    study = make(path)
    study.add(table_of([("x", "a", 10)]))
    study.ask(5)
    rows(path, change)
    for read_only in (False, True):
        with pytest.raises(rb.InputError, match="is damaged"):
            rb.Study.open(path, read_only=read_only)


def test_a_rescue_caches_the_results_and_draws_a_new_order(path):
    study = make(path, items=range(40), params={"rounds": 2, "size": 20})
    old = study.ask(100)
    study.tell({pull: grade_pull(pull) for pull in old})
    rows(path, "DELETE FROM pulls WHERE id = 100")
    rescued = rb.Study.rescue(path, path.with_name("new"))
    assert (rescued.status().cached, rescued.status().earlier) == (99, 0)
    calls = finish(rescued)
    kept = [(pull.task, pull.arm, pull.item) for pull in old[:99]]
    assert sorted(calls + kept) == [(*cell, item) for cell in CELLS for item in range(40)]
    query = "SELECT item FROM pulls WHERE id < 100 ORDER BY id"
    assert rows(path, query) != rows(path.with_name("new"), query)


def test_a_stated_level_is_not_refuted_by_what_items_share(tmp_path):
    def refuted(definition, rewards, places):
        arms = range(len(definition.arms))
        results = [(1, 0, arm, place, 0, reward) for arm in arms for place, reward in zip(places, rewards, strict=True)]
        return bool(refute_stated_level(definition, np.array(results, ITEM_RESULT), ()))

    arguments = {"tasks": ["x"], "arms": range(100), "agent": AWARE, "noise_std": 1, "epsilon": 0.1}
    on_pool = rb.Study.create(tmp_path / "pool", items=range(1000), **arguments)
    on_seeds = rb.Study.create(tmp_path / "seeds", items="endless", **arguments)
    definition = on_pool._file.definition
    assert not refuted(definition, [-2, 2], [0, 1])  # Two ordinary items, on which 100 arms agree.
    assert not refuted(definition, [-3, 3] * 5, range(99, 1000, 100))  # A cache of the most extreme in 1,000.
    assert not refuted(definition, [0, 0] + [-9, 9] * 500, [0, 1, *range(1000, 2000)])  # A second pass.
    assert refuted(definition, np.random.default_rng(0).normal(0, 1.5, 500), range(500))
    for study, guarantee in [(on_seeds, "proof void"), (on_pool, "proven")]:  # Only the first leans on the level.
        study.tell({pull: 50 * (pull.id > 100) for pull in study.ask(101)})
        assert study.status().guarantee == guarantee


def test_format_3_goes_on_in_the_order_that_it_began(path):
    shutil.copy(ROOT / "tests" / "formats" / "study-v3-items.study", path)
    study = rb.Study.open(path)
    status = study.status()
    assert repr(study.pending) == "[Pull(id=7, task='y', arm='a', item='q')]"
    assert (study.pulls, status.cached, status.reused, status.earlier) == (6, 5, 2, 1)
    pulls = study.ask(99)
    assert [pull.item for pull in pulls] == ["q", 11, "007", "007", 13, "r", "r", 10]
    study.tell({pull: pull.arm == "a" for pull in study.pending})
    study = feed(path, lambda pull: pull.arm == "a")
    assert study.answers == {"x": "a", "y": "a"} and all(study.certified.values())


@pytest.mark.parametrize("agent", ["CertifiedRepBAI", "BayesRepBAI"])
def test_the_main_agents_grade_no_item_twice_across_reopening(path, agent):
    make(path, agent=agent, items={"x": range(5), "y": range(12)}, epsilon=0)
    calls = []

    def measure(pull):
        calls.append((pull.task, pull.arm, pull.item))
        return 0 if pull.arm == "c" else pull.item % 2  # The two best arms are tied.

    study = feed(path, measure, most=60)
    assert study.done and len(set(calls)) == len(calls) and "c" not in study.answers.values()
    assert all(study.certified.values()) == (agent == "CertifiedRepBAI")
