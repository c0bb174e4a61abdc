"""What the commands print. A function named `..._facts` gives the JSON output, and `..._text` lays that out."""

from typing import Any

from ..bench.report.tables import number
from ..envs.core import RepBanditEnv
from ..envs.scoring import means_of
from ..instances.reading import describe_reading
from ..interface.guarantees import PROVEN, UNFINISHED
from ..running.description import item_facts, own_range
from ..running.runner import Result
from ..util import checks, terminal
from ..util.terminal import finite_or_none, task_table

# The most items that the text shows. More would flood a terminal, and the JSON output has them all.
_MAX_CONTEXTS = 12
_MAX_TIED_TASKS = 20
_MAX_SINGULAR_VALUES = 12


def _problem_text(facts: dict[str, Any]) -> str:
    """One line on what agents are told, from the facts of a run or of an env."""
    level = "hidden" if facts["noise_std"] is None else f"{facts['noise_std']:g}"
    rewards = "recorded rewards" if facts["noise"] == "items" else f"{facts['noise']} rewards"
    if facts["reward_range"]:
        low, high = facts["reward_range"]
        rewards += f" from {low:g} to {high:g}"
    if facts["num_items"]:
        rewards += f" on {checks.counted(sum(facts['num_items']), 'item')}"
    elif facts["paired"]:
        rewards += " on endless items"
    if facts["item_std"]:
        level += f" (of which item_std={facts['item_std']:g})"
    return f"delta={facts['delta']:g}, epsilon={facts['epsilon']:g}, {rewards}, noise_std={level}"


def run_facts(result: Result, env: RepBanditEnv, agent: Any) -> dict[str, Any]:
    """A run as plain values, which JSON can hold."""
    instance = env.instance
    problem = env.problem
    recommendation = result.recommendation.tolist()
    means = means_of(instance, result.recommendation, problem.epsilon, problem.goal)
    return {
        "format_version": 1,
        "delta": problem.delta,
        "epsilon": problem.epsilon,
        "goal": result.goal,
        "is_by_task": problem.goal.is_by_task,
        "promise": result.promise,
        "noise_std": problem.noise_std,
        "rank": problem.rank,
        "budget": problem.budget,
        "noise": env.simulator.kind,
        "reward_range": own_range(env),
        **item_facts(problem),
        "samples": result.samples,
        "spend": result.spend,
        "correct": result.correct,
        "truncated": result.truncated,
        "guarantee": result.guarantee,
        "regret_bound": result.finite_regret_bound(),
        "mean_regret": float(result.regrets.mean()),
        "wrong_tasks": int((~result.task_correct).sum()),
        "stage_pulls": result.stage_pulls,
        "fallback": _fallback_of(agent),
        "recommendation": recommendation,
        "answer": _named_answers(recommendation, env),
        "reading": describe_reading(instance),
        "means": [finite_or_none(mean) for mean in instance.in_own_units(means)],
        "regrets": result.regrets.tolist(),
        "standard_errors": None if result.standard_errors is None else result.standard_errors.tolist(),
        "task_correct": result.task_correct.tolist(),
    }


def _named_answers(recommendation: list[Any], env: RepBanditEnv) -> dict[str, Any]:
    """Each task's answer in the user's names: one for RepBAI, one for each context for RepBPI, or else weights."""
    problem = env.problem
    options = env.instance.options
    arm_names = [options.arm_name(arm) for arm in range(options.num_arms)]
    answers = {}
    for task, answer in enumerate(recommendation):
        if problem.continuous:
            named: Any = [f"{weight:.3g}" for weight in answer]
        elif problem.setting == "BPI":
            named = [problem.goal.named(in_context, arm_names) for in_context in answer]
        else:
            named = problem.goal.named(answer, arm_names)
        answers[env.instance.task_name(task)] = named
    return answers


def _fallback_of(agent: Any) -> Any:
    """Why the agent gave up sharing between tasks, if its `trace` says so. Otherwise None."""
    trace = getattr(agent, "trace", None)
    if isinstance(trace, list):
        for phase in trace:
            if isinstance(phase, dict) and "fallback" in phase:
                return phase["fallback"]
    return None


def run_text(facts: dict[str, Any]) -> str:
    """The answer for each task, then the totals."""
    lines = [["task", "answer", "mean", "regret", ""]]
    mark = "wrong" if facts["is_by_task"] else "above epsilon"
    for task, (name, answer) in enumerate(facts["answer"].items()):
        shown = checks.listing(answer, _MAX_CONTEXTS) if isinstance(answer, list) else answer
        verdict = "" if facts["task_correct"][task] else mark
        mean = "-" if facts["means"][task] is None else f"{facts['means'][task]:.5g}"
        lines.append([name, "(none)" if answer == [] else shown, mean, f"{facts['regrets'][task]:.4g}", verdict])
    return f"{task_table(lines)}\n\n{terminal.columns(_run_totals(facts))}"


def _run_totals(facts: dict[str, Any]) -> list[list[str]]:
    """The [title, text] of each line below a run's table."""
    num_tasks = len(facts["answer"])
    pulls = facts["samples"]
    lines = [
        ["agent:", f"{facts['agent']} (guarantee: {facts['guarantee']})"],
        ["problem:", f"{_problem_text(facts)}, rank={facts['rank']}"],
        ["goal:", facts["goal"]],
        ["promise:", _promise_text(facts)],
        ["pulls:", f"{pulls:,} ({number(pulls / num_tasks)} a task)"],
    ]
    if facts["spend"] is not None:
        lines.append(["spend:", number(facts["spend"])])
    if len(facts["stage_pulls"]) > 1:
        lines.append(["by stage:", ", ".join(f"{stage} {total:,}" for stage, total in facts["stage_pulls"].items())])
    if facts["fallback"]:
        lines.append(["no sharing:", facts["fallback"]])
    if facts["truncated"]:
        lines.append(["truncated:", "yes, by the budget"])
    if facts["standard_errors"]:
        lines.append(["regrets:", f"with standard errors up to {max(facts['standard_errors']):.2g}"])
    verdict = "yes" if facts["correct"] else "no"
    if facts["is_by_task"]:
        lines.append(["correct:", f"{verdict}, {facts['wrong_tasks']} of {num_tasks} tasks wrong"])
        return lines
    if facts["guarantee"] in (PROVEN, UNFINISHED):
        bound = facts["regret_bound"]
        lines.append(["regret bound:", "infinite" if bound is None else f"{bound:.6g}"])
    lines.append(["correct:", f"{verdict}, the mean regret is {facts['mean_regret']:.6g}"])
    return lines


def _promise_text(facts: dict[str, Any]) -> str:
    """The promise of a run's goal, and whether the run has proven it."""
    if facts["guarantee"] == PROVEN:
        return f"with probability 1 - delta, {facts['promise']}"
    if facts["guarantee"] != UNFINISHED:
        return "not proven"
    return f"not proven; a full proof would show that {facts['promise']}"


def info_text(facts: dict[str, Any]) -> str:
    """An instance's diagnostics."""
    size_keys = ("num_tasks", "num_contexts", "num_arms", "dim", "rank")
    sizes = ", ".join(f"{key}={facts[key]:g}" for key in size_keys if facts[key] is not None)
    lines = [["instance", f"Rep{facts['setting']}, {sizes}"], ["problem", _problem_text(facts)]]
    lines.append(["goal", f"{facts['goal']}: a proof shows that {facts['promise']}"])
    if facts["num_contexts"] is None:
        lines.append(["contexts", "continuous; the figures below are from a sample"])
    gaps = facts["gaps"] or {}
    singular_values = [f"{value:.4g}" for value in facts["spectrum"]]
    lines += [
        ["gaps", ", ".join(f"{name} {value:.4g}" for name, value in gaps.items())],
        ["tied tasks", checks.listing(facts["tied_tasks"], _MAX_TIED_TASKS) or "none"],
        ["spectrum", checks.listing(singular_values, _MAX_SINGULAR_VALUES)],
        ["rank residual", number(facts["rank_residual"])],
        ["diversity", number(facts["diversity"])],
        ["rho^E", number(facts["rho_e"])],
        ["omega", number(facts["omega"])],
        ["nu", number(facts["nu"])],
    ]
    for name, holds in facts["assumptions"].items():
        lines.append([f"assumption: {name}", "holds" if holds else "FAILS"])
    if facts["is_by_task"]:
        lines.append(["lower bound, full dimension", _bound_text(facts["lower_bound_full"], facts["num_tasks"])])
        lines.append(["lower bound, B known", _bound_text(facts["lower_bound_basis_known"], facts["num_tasks"])])
    for name, schedule in facts["schedules"].items():
        lines.append([f"schedule: {name}", _schedule_text(schedule)])
    key = (
        "Gaps are leads of a best arm over the next. The spectrum holds the singular values of the tasks' parameters. "
        "B is the shared subspace. Diversity, rho^E, omega, nu and the schedules are the paper's, and "
        "help(repbandit_gym.diagnose) defines them."
    )
    return f"{terminal.columns(lines)}\n\n{terminal.paragraph(key)}"


def _bound_text(pulls: float | None, num_tasks: int) -> str:
    if pulls is None:
        return "not available"
    return f"{number(pulls)} pulls ({number(pulls / num_tasks)} a task)"


def _schedule_text(schedule: dict[str, float] | str) -> str:
    """A schedule's sizes. A text in its place says why the agent has none."""
    if isinstance(schedule, str):
        return schedule
    return ", ".join(f"{name}={number(size)}" for name, size in schedule.items())


def catalogue_text(catalogue: dict[str, list[dict[str, str]]]) -> str:
    """A table for each kind of thing. Its long texts go below their line where the terminal is narrow."""
    sections = []
    for title, rows in catalogue.items():
        if rows:
            sections.append(f"{title}\n{_catalogue_table(rows)}")
    key = (
        "BAI finds each task's best arm, and BPI a policy for random contexts. A fixed-confidence agent stops by "
        "itself, and a fixed-budget agent spends a budget. A proven agent is wrong with probability at most delta, "
        "under its assumptions."
    )
    return "\n\n".join([*sections, terminal.paragraph(key)])


def _catalogue_table(rows: list[dict[str, str]]) -> str:
    keys = list(rows[0])
    if len(keys) == 1:
        return terminal.columns([[row[keys[0]]] for row in rows], indent=2)
    long_keys = [key for key in keys if key in ("about", "credit")]
    widest = sum(terminal.GAP + max(len(row[key]) for row in rows) for key in keys)
    if not long_keys or widest <= terminal.width():
        return terminal.columns([keys, *(list(row.values()) for row in rows)], indent=2)
    short_keys = [key for key in keys if key not in long_keys]
    lines = terminal.columns([short_keys, *([row[key] for key in short_keys] for row in rows)], indent=2).split("\n")
    if len(lines) > 1 + len(rows):  # A very long name has taken several lines.
        return terminal.columns([keys, *(list(row.values()) for row in rows)], indent=2)
    parts = lines[:1]
    for line, row in zip(lines[1:], rows, strict=True):
        parts += [line, terminal.columns([[row[key]] for key in long_keys], indent=6)]
    return "\n".join(parts)
