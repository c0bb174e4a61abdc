"""How the default agent, the intervals and the proof of the mean regret do on public tables.

Each section reports the tables on which defaults were chosen, and then the others apart. TABLES names some of them,
with commas, and RUNS multiplies the number of runs.
"""

from measure import row, run_sections  # isort: skip

import logging
import math
import multiprocessing
import os
import tempfile
import warnings

import gymnasium as gym
import numpy as np
from public_tables import HELD_OUT, TUNING, table

import repbandit_gym as rb
from repbandit_gym.instances.selection import selected

warnings.simplefilter("ignore", rb.AssumptionWarning)
logging.getLogger("repbandit_gym").setLevel(logging.ERROR)
DELTA = 0.05
SHARES = (0.02, 0.05, 0.15)
BASELINES = ("SuccessiveRejects", "UCBE", "SequentialHalving")
MOST_RESULTS_IN_A_STUDY = 20_000
FIRST_SEED = int(os.environ.get("FIRST_SEED", "0"))


def tables():
    for title, names in (("tuning", TUNING), ("held out", HELD_OUT)):
        print(f"-- {title}", flush=True)
        yield from (name for name in names if name in os.environ.get("TABLES", name).split(","))


def over_runs(work, name, *arguments, task_runs=120, least=3):
    """The results of `work` on enough seeds to cover so many tasks in all."""
    runs = math.ceil(float(os.environ.get("RUNS", "1")) * max(task_runs / table(name).instance.num_tasks, least))
    with multiprocessing.get_context("fork").Pool() as pool:
        return np.array(pool.starmap(work, [(name, *arguments, FIRST_SEED + run) for run in range(runs)], chunksize=1))


def env_of(name, seed, **params):
    settings = {"epsilon": table(name).epsilon, "delta": DELTA, "shuffle_seed": seed}
    return gym.make("RepBAI-v0", **table(name).params | settings | params)


def regret_at(name, agent, budget, seed):
    try:
        return rb.run(rb.make_agent(agent), env_of(name, seed, budget=budget), seed=seed).regrets.mean()
    except rb.InputError:  # A baseline refuses a budget that is too small for its first round.
        return np.inf


def regret():
    for name in tables():
        for share in SHARES:
            budget = round(share * table(name).grid)
            ours = over_runs(regret_at, name, "BayesRepBAI", budget, task_runs=60)
            theirs = {agent: over_runs(regret_at, name, agent, budget, task_runs=60).mean() for agent in BASELINES}
            best = min(theirs, key=theirs.get)
            detail = f"± {ours.std(ddof=1) / len(ours) ** 0.5:.2g}; {best} has {theirs[best]:.3g}"
            row(
                f"{name} at {share:.0%}: regret", ours.mean(), most=round(1.25 * theirs[best] + 0.001, 4), detail=detail
            )


def pulls_to_stop(name, agent, params, env_params, seed):
    result = rb.run(rb.make_agent(agent, **params), env_of(name, seed, **env_params), seed=seed)
    return result.samples, not result.correct


def pulls_on_few_tasks(name, share, seed):
    """The pulls and the error of a run on 2 to 6 tasks of a table, which the seed chooses."""
    instance = table(name).instance
    tasks = np.random.default_rng(seed).permutation(instance.num_tasks)[: 2 + seed % 5]
    arms = np.flatnonzero(instance.available[tasks].any(axis=0))
    return pulls_to_stop(name, "BayesRepBAI", {"share": share}, {"instance": selected(instance, tasks, arms)}, seed)


def compare_with_working_alone(what, shared, alone):
    wrong = f"wrong in {shared[:, 1].sum():.0f} of {len(shared)} runs, and alone in {alone[:, 1].sum():.0f}"
    row(f"{what}: pulls over those alone", shared[:, 0].sum() / alone[:, 0].sum(), most=1.15, detail=wrong)


def few_tasks():
    for name in tables():
        runs = (over_runs(pulls_on_few_tasks, name, share, task_runs=0, least=10) for share in (True, False))
        compare_with_working_alone(f"{name}, 2 to 6 tasks", *runs)


def sharing():
    for name in tables():
        runs = (
            over_runs(pulls_to_stop, name, "BayesRepBAI", {"share": share}, {}, task_runs=24, least=2)
            for share in (True, False)
        )
        compare_with_working_alone(name, *runs)


def mean_regret():
    for name in tables():
        of_the_mean, of_each = (
            over_runs(pulls_to_stop, name, "CertifiedRepBAI", {}, {"goal": goal}, task_runs=12, least=2)[:, 0].mean()
            for goal in ("mean-regret", "best-arm")
        )
        detail = f"{table(name).instance.num_tasks} tasks; {of_the_mean / table(name).grid:.1%} of the grid"
        row(f"{name}: pulls over the proof for every task", of_the_mean / of_each, most=1.1, detail=detail)


def regrets_after_one_plot(seed, num_tasks=25, num_arms=10):
    """The study's, and that of each task's highest plot."""
    rng = np.random.default_rng(seed)
    means = rng.normal(0, 30, (num_tasks, 1)) + rng.normal(0, 1, (num_tasks, num_arms))
    plots = rng.normal(means, 0.7)
    with tempfile.TemporaryDirectory() as folder:
        study = rb.Study.create(
            f"{folder}/s", range(num_tasks), range(num_arms), budget=500, params={"rounds": 2}, seed=seed
        )
        study.tell({pull: plots[int(pull.task), int(pull.arm)] for pull in study.ask(means.size)})
        answers = study.status().answers
    gaps = means.max(axis=1, keepdims=True) - means
    return [gaps[np.arange(num_tasks), chosen].mean() for chosen in (answers, plots.argmax(axis=1))]


def levels(runs=40):
    with multiprocessing.get_context("fork").Pool() as pool:
        ours, highest = np.mean(pool.map(regrets_after_one_plot, range(FIRST_SEED, FIRST_SEED + runs)), axis=0)
    row("tasks of unlike levels: regret over that of the highest plot", ours / highest, most=1, detail=f"{ours:.3f}")


def coverage_in_a_study(name, agent, seed):
    """In the middle and at the end: the shares of cells and of winners that are covered, and the excess confidence."""
    public = table(name)
    instance = public.instance
    env = env_of(name, None).unwrapped
    env.reset(seed=seed)
    budget = min(round(0.1 * public.grid), MOST_RESULTS_IN_A_STUDY)
    num_tasks, num_arms = instance.means.shape
    settings = {"agent": agent, "budget": budget, "epsilon": public.epsilon, "delta": DELTA, "seed": seed}
    if public.has_items:
        settings["items"] = {str(task): range(size) for task, size in enumerate(instance.pools.sizes)}
    settings["unavailable"] = [(str(task), str(arm)) for task, arm in np.argwhere(~instance.available)]

    def measure(pull):
        task, arm = int(pull.task), int(pull.arm)
        if public.has_items:
            return instance.pools.rewards[instance.pools.starts[task] + pull.item, arm]
        return env.step((task, arm))[1]

    def coverage(status):
        has_an_interval = np.isfinite(status.lows) & instance.available
        covers = (status.lows - 1e-9 <= instance.means) & (instance.means <= status.highs + 1e-9)
        winners = np.arange(num_tasks), status.answers
        is_right = env.score(status.answers).regrets <= public.epsilon + 1e-9
        excess = 0 if status.confidences is None else status.confidences.mean() - is_right.mean()
        return covers[has_an_interval].mean(), covers[winners][has_an_interval[winners]].mean(), excess

    with tempfile.TemporaryDirectory() as folder:
        study = rb.Study.create(
            f"{folder}/s", range(num_tasks), range(num_arms), reward_range=env.problem.reward_range, **settings
        )
        middle = None
        while pulls := study.ask(budget):
            study.tell({pull: measure(pull) for pull in pulls})
            if middle is None and (study.pulls >= budget / 2 or study.done):
                middle = coverage(study.status())
        return middle, coverage(study.status())


def intervals():
    for name in tables():
        for agent in ("BayesRepBAI", "CertifiedRepBAI"):
            cells, winners, excess = over_runs(coverage_in_a_study, name, agent, task_runs=40, least=1).mean(axis=0).T
            for what, (middle, end) in (("cells", cells), ("winners", winners)):
                distance = max(abs(middle - 0.945), abs(end - 0.945))
                detail = f"{middle:.1%} in the middle, and {end:.1%} at the end"
                row(f"{name}, {agent}, {what}: coverage off 94.5%", distance, most=0.045, detail=detail)
            if agent == "BayesRepBAI":
                detail = f"{excess[0]:+.2f} in the middle, and {excess[1]:+.2f} at the end"
                row(f"{name}: confidences off the share of right tasks", np.abs(excess).max(), most=0.1, detail=detail)


if __name__ == "__main__":
    run_sections(regret, few_tasks, sharing, levels, intervals, mean_regret)
