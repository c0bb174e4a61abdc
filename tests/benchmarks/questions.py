"""The goals "overall", "cheapest" and "versus", prices, and what a study's report shows. RUNS scales the runs."""

from measure import row, run_sections  # isort: skip

import csv
import gzip
import math
import multiprocessing
import os
import tempfile

import gymnasium as gym
import numpy as np
from boundaries import BOUNDARIES
from public_tables import DATA, table
from unseen import DELTA, FIRST_SEED, env_of

import repbandit_gym as rb
from repbandit_gym.instances.selection import selected
from repbandit_gym.studies.status.standings import closest_calls

AGENTS = ("CertifiedRepBAI", "BayesRepBAI")
TABLES = {
    "tuning": ("swe_bench", "alpaca", "mmlu_pro", "soy"),
    "held out": ("asp_solvers", "evalplus", "classifiers", "uea85"),
}


def over_seeds(work, runs, *arguments):
    seeds = FIRST_SEED + np.arange(math.ceil(runs * float(os.environ.get("RUNS", "1"))))
    with multiprocessing.get_context("fork").Pool() as pool:
        return pool.starmap(work, [(*arguments, int(seed)) for seed in seeds])


def at_the_boundary(agent, goal, kind, seed):
    env = gym.make("RepBAI-v0", **BOUNDARIES[goal][kind], delta=0.2, shuffle_seed=seed)
    result = rb.run(rb.make_agent(agent), env, seed=seed)
    return not result.correct, result.truncated or result.guarantee == "unfinished"


def errors():
    for agent, runs in zip(AGENTS, (2000, 60), strict=True):
        for goal, cases in BOUNDARIES.items():
            for kind in cases:
                wrong, unfinished = np.mean(over_seeds(at_the_boundary, runs, agent, goal, kind), axis=0)
                row(f"{agent}, {goal}, {kind}: error rate", wrong, most=0.2, detail=f"{unfinished:.0%} unfinished")


def share_of_the_grid(agent, name, seed):
    result = rb.run(rb.make_agent(agent), env_of(name, seed, goal="overall"), seed=seed)
    return result.samples / table(name).grid, not result.correct


def overall():
    for name in ("mmlu_pro", "swe_bench", "alpaca", "asp_solvers", "evalplus"):
        for agent in AGENTS:
            share, wrong = np.mean(over_seeds(share_of_the_grid, 20, agent, name), axis=0)
            most = 0.015 if name == "mmlu_pro" else None
            row(f"{name}, {agent}: share of the grid", share, most=most, detail=f"{wrong:.0%} wrong")


def calls_of_an_identical_model(seed):
    grades = np.random.default_rng(seed).random(1000) < 0.7
    calls = []
    with tempfile.TemporaryDirectory() as folder:
        settings = {"items": range(1000), "reward_range": (0, 1), "delta": DELTA, "agent": AGENTS[0], "seed": seed}
        study = rb.Study.create(
            f"{folder}/s", ["t"], ["old", "new"], goal="versus", baseline="old", margin=0.02, **settings
        )
        with open(f"{folder}/old.csv", "w") as file:
            file.write(
                "task,arm,item,reward\n" + "".join(f"t,old,{item},{grade:d}\n" for item, grade in enumerate(grades))
            )
        study.add(f"{folder}/old.csv")
        study.run(lambda task, arm, item: calls.append(arm) or float(grades[item]), progress=False)
        assert study.status().passed
    return len(calls)


def versus():
    row("an identical model: most calls", max(over_seeds(calls_of_an_identical_model, 20)), most=300)


def prices_of(name):
    """Dollars on swe_bench. Elsewhere, prices from 1 to 100 that rise with an arm's mean."""
    instance = table(name).instance
    if name != "swe_bench":
        return 100 ** (instance.means.mean(axis=0).argsort().argsort() / (instance.num_arms - 1))
    with gzip.open(DATA / "items" / "swe_bench.csv.gz", "rt") as file:
        lines = list(csv.DictReader(file))
    return np.array(
        [np.mean([float(own["cost"] or 0) for own in lines if arm in own.values()]) for arm in instance.arm_names]
    )


def spend_of(agent, name, goal, sees_prices, limits, seed):
    """The spend, the pulls and the mean regret. A blind agent still knows which arms are cheaper."""
    prices = prices_of(name)
    goal = rb.Cheapest(0.05, prices) if goal == "cheapest" else goal
    env = env_of(name, None, goal=goal, prices=prices if sees_prices else None, **limits)
    agent = rb.make_agent(agent)
    result = rb.run(agent, env, seed=seed)
    return (agent.counts * prices).sum(), result.regrets.mean()


def cheapest():
    for name, runs in (("swe_bench", 10), ("mmlu_pro", 2), ("avgp", 2)):
        full = table(name).grid * prices_of(name).mean()
        for agent in AGENTS:
            aware, blind = (
                np.mean(over_seeds(spend_of, runs, agent, name, "cheapest", sees, {}), axis=0) for sees in (True, False)
            )
            detail = f"{aware[0] / full:.1%} of grading everything; blind {blind[0] / full:.1%}"
            row(f"{name}, {agent}: spend over the blind agent's", aware[0] / blind[0], most=0.5, detail=detail)


def equal_spend():
    for name, runs in (("swe_bench", 30), ("mmlu_pro", 4), ("asp_solvers", 30)):
        for goal in ("cheapest", "best-arm"):
            budget = {"budget": table(name).grid // 10}
            spend, blind = np.mean(over_seeds(spend_of, runs, AGENTS[1], name, goal, False, budget), axis=0)
            aware = np.array(over_seeds(spend_of, runs, AGENTS[1], name, goal, True, {"max_spend": spend}))[:, 1]
            detail = f"{aware.mean():.4f} ± {aware.std(ddof=1) / len(aware) ** 0.5:.4f} against {blind:.4f}"
            row(
                f"{name}, {goal}: regret at equal spend, over the blind agent's",
                aware.mean() / blind,
                most=1,
                detail=detail,
            )


def watched_study(name, agent, seed):
    """Run a study of up to 6 tasks, under a goal that the seed chooses. Give each batch's status, and the truth."""
    public = table(name)
    tasks = np.random.default_rng(seed).permutation(public.instance.num_tasks)[:6]
    instance = selected(public.instance, tasks, np.arange(public.instance.num_arms))
    env = env_of(name, None, instance=instance).unwrapped
    env.reset(seed=seed)
    margin = 2.5 * public.epsilon
    baseline = str(instance.means.mean(axis=0).argsort()[-2])
    goals = [
        {},
        {"goal": "overall"},
        {"goal": "cheapest", "margin": margin},
        {"goal": "versus", "baseline": baseline, "margin": margin},
    ]
    settings = goals[seed % 4] | {"agent": agent, "epsilon": public.epsilon, "delta": DELTA, "seed": seed}
    if public.has_items:
        settings["items"] = {str(task): range(size) for task, size in enumerate(instance.pools.sizes)}
    statuses = []
    with tempfile.TemporaryDirectory() as folder:
        shape = map(range, instance.means.shape)
        study = rb.Study.create(
            f"{folder}/s", *shape, reward_range=env.problem.reward_range, prices=prices_of(name), **settings
        )
        while pulls := study.ask(10**6):
            cells = [(int(pull.task), int(pull.arm), pull.item) for pull in pulls]
            if public.has_items:
                study.tell(
                    pulls,
                    [instance.pools.rewards[instance.pools.starts[task] + item, arm] for task, arm, item in cells],
                )
            else:
                study.tell(pulls, [env.step((task, arm))[1] for task, arm, _ in cells])
            statuses.append(study.status())
    return statuses, instance.means


def checks_of_a_study(name, agent, seed):
    """The shares of forecasts that hold and that are too low, of leads that are covered, and of right runners-up."""
    statuses, means = watched_study(name, agent, seed)
    last = statuses[-1]
    rests = [(last.spend - status.spend, *status.forecast) for status in statuses[1:-1] if status.forecast]
    rest, low, high = np.array(rests or [[np.nan] * 3]).T
    means = means.mean(axis=0, keepdims=True) if last.overall else means
    leads = last.deciding.leads
    true_leads = np.take_along_axis(means, last.deciding.references[:, None], axis=1) - means
    is_other = (np.arange(means.shape[1]) != last.deciding.references[:, None]) & np.isfinite(leads.lows)
    covered = ((leads.lows - 1e-9 <= true_leads) & (true_leads <= leads.highs + 1e-9))[is_other].mean()
    nearest = np.where(is_other, true_leads, np.inf).min(axis=1)
    calls = closest_calls(last, last.deciding)
    is_right = [true_leads[task, call.runner_up] <= nearest[task] + 1e-9 for task, call in enumerate(calls)]
    return (
        np.mean((low <= rest) & (rest <= high)),
        np.mean(rest > high),
        covered,
        np.mean(is_right) if seed % 4 < 2 else np.nan,
    )


def reports():
    for title, names in TABLES.items():
        print(f"-- {title}", flush=True)
        for agent in AGENTS:
            by_table = [np.nanmean(over_seeds(checks_of_a_study, 8, name, agent), axis=0) for name in names]
            holds, too_low, covered, is_right = np.array(by_table).T
            detail = f"by table {holds.round(2)}; too low in {too_low.round(2)}"
            row(f"{agent}: forecasts that hold", holds.mean(), least=0.75, detail=detail)
            row(f"{agent}: leads that are covered", covered.mean(), least=0.9, detail=f"by table {covered.round(2)}")
            row(f"{agent}: right runners-up", is_right.mean(), detail=f"by table {is_right.round(2)}")


if __name__ == "__main__":
    run_sections(errors, overall, versus, cheapest, equal_spend, reports)
