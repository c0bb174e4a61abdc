"""What the commands print."""

from typing import Any

from ..bench.report.tables import align, number
from ..envs.core import RepBanditEnv
from ..envs.scoring import means_of
from ..instances.reading import describe_reading
from ..running.description import own_range
from ..running.runner import Result
from ..util import checks

_MAX_TASKS, _MAX_CONTEXTS = 500, 12


def _columns(lines: list[list[str]]) -> str:
    return align(lines, [True] * len(lines[0]))


def task_table(lines: list[list[str]]) -> str:
    """A header and a line for each task, cut short if there are many."""
    hidden = len(lines) - 1 - _MAX_TASKS
    more = f"\n... and {hidden:,} more tasks, which --json lists" if hidden > 0 else ""
    return _columns(lines[: _MAX_TASKS + 1]) + more


def _problem(facts: dict[str, Any]) -> str:
    level = "hidden" if facts["noise_std"] is None else f"{facts['noise_std']:g}"
    ends = " from {:g} to {:g}".format(*facts["reward_range"]) if facts["reward_range"] else ""
    return f"delta={facts['delta']:g}, epsilon={facts['epsilon']:g}, {facts['noise']} rewards{ends}, noise_std={level}"


def run_facts(result: Result, env: RepBanditEnv, agent: Any) -> dict[str, Any]:
    """A run as plain values."""
    instance, problem, chosen = env.instance, env.problem, result.recommendation.tolist()
    trace = getattr(agent, "trace", None)
    name = "{:.3g}".format if problem.continuous else instance.arm_name
    names = [[name(entry) for entry in own] if isinstance(own, list) else name(own) for own in chosen]
    return {
        "format_version": 1,
        **{key: getattr(problem, key) for key in ("delta", "epsilon", "noise_std", "rank", "budget")},
        "noise": env.simulator.kind,
        "reward_range": own_range(env),
        "samples": result.samples,
        "correct": result.correct,
        "truncated": result.truncated,
        "guarantee": result.guarantee,
        "wrong_tasks": int((~result.task_correct).sum()),
        "stage_pulls": result.stage_pulls,
        "fallback": next((p["fallback"] for p in trace if isinstance(p, dict) and "fallback" in p), None)
        if isinstance(trace, list)
        else None,
        "recommendation": chosen,
        "answer": {instance.task_name(task): name for task, name in enumerate(names)},
        "reading": describe_reading(instance),
        "means": instance.in_own_units(means_of(instance, result.recommendation, problem.epsilon)).tolist(),
        "regrets": result.regrets.tolist(),
        "standard_errors": None if result.standard_errors is None else result.standard_errors.tolist(),
        "task_correct": result.task_correct.tolist(),
    }


def run_text(facts: dict[str, Any]) -> str:
    """The answer for each task, then the totals."""
    count, pulls = len(facts["answer"]), facts["samples"]
    lines = [["task", "answer", "mean", "regret", ""]]
    for (task, answer), mean, regret, right in zip(
        facts["answer"].items(), facts["means"], facts["regrets"], facts["task_correct"], strict=True
    ):
        shown = checks.listing(answer, _MAX_CONTEXTS) if isinstance(answer, list) else answer
        lines.append([task, shown, f"{mean:.5g}", f"{regret:.4g}", "" if right else "wrong"])
    stages = ", ".join(f"{stage} {total:,}" for stage, total in facts["stage_pulls"].items())
    totals = {
        "agent": f"{facts['agent']} (guarantee: {facts['guarantee']})",
        "problem": _problem(facts) + f", rank={facts['rank']}",
        "pulls": f"{pulls:,} ({number(pulls / count)} a task)",
        "by stage": stages if len(facts["stage_pulls"]) > 1 else "",
        "no sharing": facts["fallback"],
        "truncated": "yes, by the budget" if facts["truncated"] else "",
        "regrets": facts["standard_errors"] and f"with standard errors up to {max(facts['standard_errors']):.2g}",
        "correct": f"{'yes' if facts['correct'] else 'no'}, {facts['wrong_tasks']} of {count} tasks wrong",
    }
    summary = _columns([[f"{name}:", text] for name, text in totals.items() if text])
    return "\n".join([task_table(lines), "", summary])


def info_text(facts: dict[str, Any]) -> str:
    """An instance's diagnostics."""

    def bound(total: float | None) -> str:
        return (
            "not available" if total is None else f"{number(total)} pulls ({number(total / facts['num_tasks'])} a task)"
        )

    def listed(*keys: str) -> str:
        return ", ".join(f"{key}={facts[key]:g}" for key in keys if facts[key] is not None)

    lines = [
        ["instance", f"Rep{facts['setting']}, " + listed("num_tasks", "num_contexts", "num_arms", "dim", "rank")],
        ["problem", _problem(facts)],
        *[["contexts", "continuous; the figures below are from a sample"]] * (facts["num_contexts"] is None),
        ["gaps", ", ".join(f"{name} {value:.4g}" for name, value in (facts["gaps"] or {}).items())],
        ["tied tasks", checks.listing(facts["tied_tasks"], 20) or "none"],
        ["spectrum", checks.listing((f"{value:.4g}" for value in facts["spectrum"]), 12)],
        *(
            [name, number(facts[key])]
            for name, key in (
                ("rank residual", "rank_residual"),
                ("diversity", "diversity"),
                ("rho^E", "rho_e"),
                ("omega", "omega"),
                ("nu", "nu"),
            )
        ),
        *([f"assumption: {name}", "holds" if holds else "FAILS"] for name, holds in facts["assumptions"].items()),
        ["lower bound, full dimension", bound(facts["lower_bound_full"])],
        ["lower bound, B known", bound(facts["lower_bound_basis_known"])],
    ]
    for name, sizes in facts["schedules"].items():
        text = sizes if isinstance(sizes, str) else ", ".join(f"{key}={number(value)}" for key, value in sizes.items())
        lines.append([f"schedule: {name}", text])
    return _columns(lines)


def catalogue_text(catalogue: dict[str, list[dict[str, str]]]) -> str:
    """A table for each kind of thing."""
    return "\n\n".join(
        f"{title}\n" + _columns([["", *rows[0]], *(["", *row.values()] for row in rows)])
        for title, rows in catalogue.items()
        if rows
    )
