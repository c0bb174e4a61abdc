"""Reading and checking the envs of an experiment, and finding the agents that run on each."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from .. import ENV_IDS
from ..envs.core import RepBanditEnv, core_of
from ..instances import is_random
from ..instances.reading import describe_reading
from ..interface.guarantees import PROVEN, assumptions_of, trusted_rank
from ..interface.problem import Problem
from ..interface.protocol import BatchedAgent
from ..interface.registry import describe_agent
from ..running.checkpoints import check_checkpoints
from ..running.labels import guarantee_on
from ..running.runner import prepare
from ..util import checks
from ..util.errors import InputError, TieWarning
from ..util.loading import names_code, require_trust
from .code import Code
from .entrants import BuiltEntrant
from .model import MODES, Cell, Entrant
from .values import TOP_LEVEL_KEYS, locate, place, points_of, table_of, tables_of, text_of

# The env arguments that may be lists. Any other list is taken for a misplaced sweep.
_LIST_ARGUMENTS = (
    "task_column",
    "arm_column",
    "item_column",
    "drop_columns",
    "drop_rows",
    "missing_values",
    "reward_range",
    "noise_std",
    "prices",
    "task_weights",
)
# The attributes of a cell's problem that reports show.
_FACTS = ("setting", "num_tasks", "delta", "epsilon", "noise_std", "budget")


@dataclass(frozen=True)
class _Section:
    """One section [env] or [[envs]], with what it takes from the top of the experiment.

    Attributes:
        env_id: What `gym.make` is given.
        label: The env's name in results.
        fixed: The env's arguments that are not swept.
        sweep: The values of each swept argument.
        stated_mode: The `mode` as it was written, or None.
        wants_bounds: The `lower_bound` as it was written.
        checkpoints: The pulls at which each run's best guess is scored.
        candidates: The entrants that may run on the env, by label.
        skips_misfits: Whether a candidate of another setting or mode is left out, instead of being refused.
    """

    env_id: str
    label: str
    fixed: dict[str, Any]
    sweep: dict[str, Any]
    stated_mode: Any
    wants_bounds: Any
    checkpoints: list[int]
    candidates: dict[str, BuiltEntrant]
    skips_misfits: bool


def read_cells(content: dict[str, Any], entrants: dict[str, BuiltEntrant], folder: Path) -> list[Cell]:
    """Build every env of an experiment, and try the agents out on it.

    Args:
        content: The whole experiment, with either `env` or `envs`.
        entrants: Its agents, by label.
        folder: Where its paths start.

    Returns:
        A cell for each env and each point of its sweep, in the experiment's order.
    """
    cells: dict[str, Cell] = {}
    goals_by_env: dict[str, str] = {}
    for where, table in _env_tables(content):
        with place(where):
            section = _read_section(table, content, entrants)
            for point in points_of(section.sweep, section.fixed):
                cell = _build_cell(section, point, folder)
                if cell.key in cells:
                    raise InputError(f"the label {cell.env!r} is taken; give this env its own `label`")
                _require_one_goal(cell, goals_by_env.setdefault(cell.env, cell.facts["goal"]))
                cells[cell.key] = cell
    return list(cells.values())


def _require_one_goal(cell: Cell, goal_of_env: str) -> None:
    """Refuse a second goal under one label. An env's cells share a table and figures, which would compare the two."""
    if cell.facts["goal"] != goal_of_env:
        raise InputError(
            f"the env {cell.env!r} has the goals {goal_of_env} and {cell.facts['goal']}, whose promises cannot be "
            "compared; give each goal a section [[envs]] with its own `label`"
        )


def _env_tables(content: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each env's table, after the words that place it in an error."""
    if "envs" in content:
        for number, table in enumerate(tables_of("envs", content["envs"]), 1):
            yield f"[[envs]] number {number}", table
    else:
        yield "[env] and [sweep]", table_of("env", content["env"])


def _read_section(table: dict[str, Any], content: dict[str, Any], entrants: dict[str, BuiltEntrant]) -> _Section:
    fixed = dict(table)  # Once the section's own keys are popped, the env's arguments remain.
    if "id" not in fixed:
        raise InputError(
            f'there is no id among {checks.listing(fixed) or "its keys"}; add id = "RepBAI-v0" or another env'
        )
    env_id = fixed.pop("id")
    if ":" in str(env_id):  # "module:Id" names another package's env.
        require_trust(env_id)
    else:
        checks.one_of("env id", env_id, ENV_IDS)
    label = text_of("label", fixed.pop("label", env_id))
    stated_mode = fixed.pop("mode", content.get("mode"))
    shared_sweep = table_of("sweep", content.get("sweep", {}))
    own_sweep = table_of("sweep", fixed.pop("sweep", {}))
    checkpoints = check_checkpoints(fixed.pop("checkpoints", content.get("checkpoints", [])))
    listed_agents = fixed.pop("agents", None)
    if listed_agents is not None and (not isinstance(listed_agents, list) or not listed_agents):
        raise InputError(f"agents={listed_agents!r} is not allowed; use a list of the agents' labels")
    _refuse_misplaced(fixed)
    labels = [checks.one_of("agent label", entry, entrants) for entry in listed_agents or entrants]
    return _Section(
        env_id=env_id,
        label=label,
        fixed=fixed,
        sweep=shared_sweep | own_sweep,
        stated_mode=stated_mode,
        wants_bounds=content.get("lower_bound", True),
        checkpoints=checkpoints,
        candidates={agent_label: entrants[agent_label] for agent_label in labels},
        skips_misfits="envs" in content and listed_agents is None,
    )


def _refuse_misplaced(arguments: dict[str, Any]) -> None:
    """Refuse what stands among an env's arguments, and belongs elsewhere in the experiment."""
    for key, value in arguments.items():
        if key in TOP_LEVEL_KEYS:
            raise InputError(f"{key} is misplaced; move it to the top of the file")
        if isinstance(value, list) and key not in _LIST_ARGUMENTS:
            raise InputError(f"{key} is misplaced; move it to [sweep]")


def _build_cell(section: _Section, point: dict[str, Any], folder: Path) -> Cell:
    located = locate(section.fixed | point, folder)
    params = located.params
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TieWarning)  # `prepare` makes it an error.
        env = gym.make(section.env_id, **params)
    core = core_of(env)
    problem = core.problem
    mode = _mode_of(section, core)
    guarantees = _admit_entrants(section, env, mode)
    has_random_instance = is_random(params.get("instance", core.default_instance), core.family)
    wants_bounds = checks.flag("lower_bound", section.wants_bounds)
    is_base_env = section.env_id.endswith(("RepBAI-v0", "RepBPI-v0"))
    has_bounds = is_base_env and problem.goal.is_by_task and problem.prices is None  # They bound pulls, task by task.
    code = Code.of(value for value in params.values() if names_code(value))
    written = {"id": section.env_id, **located.written}
    if section.checkpoints:
        written["checkpoints"] = section.checkpoints
    if code.hashes:
        written["code"] = code.hashes
    return Cell(
        env=section.label,
        point=point,
        env_id=section.env_id,
        params=params,
        written=written,
        mode=mode,
        redraw=has_random_instance and "instance_seed" not in params,
        bounded=wants_bounds and section.stated_mode != "fixed-budget" and has_bounds,
        fully_bounded=[label for label in guarantees if _no_rank_helps(section.candidates[label].agent, problem)],
        reading=describe_reading(core.instance),
        facts={key: getattr(problem, key) for key in _FACTS} | _facts_of_the_goal(problem),
        agents=guarantees,
        checkpoints=section.checkpoints,
        code=code,
    )


def _facts_of_the_goal(problem: Problem) -> dict[str, Any]:
    """What a report needs of the goal. It must not have to load a user's own."""
    goal = problem.goal
    return {"goal": goal.name, "is_by_task": goal.is_by_task, "promise": goal.promise(problem.epsilon)}


def _mode_of(section: _Section, core: RepBanditEnv) -> str:
    """How a cell is reported. A budget is only a cap if the env stops by itself, or only agents that stop take part."""
    has_budget = core.problem.is_limited
    if section.stated_mode is not None:
        mode = checks.one_of("mode", section.stated_mode, MODES)
        if mode == "fixed-budget" and not has_budget:
            raise InputError("a fixed-budget experiment needs a budget; set or sweep `budget`")
        return mode
    agents_modes = {built.entrant.declared["mode"] for built in section.candidates.values()} - {"any"}
    runs_stop = getattr(core, "stops", False) or agents_modes == {"fixed-confidence"}
    return "fixed-budget" if has_budget and not runs_stop else "fixed-confidence"


def _admit_entrants(section: _Section, env: gym.Env, mode: str) -> dict[str, str]:
    """The label of each entrant that runs on this env, with its guarantee there."""
    setting = core_of(env).problem.setting
    guarantees = {}
    for label, built in section.candidates.items():
        if section.skips_misfits and not _is_made_for(built.entrant, setting, mode):
            continue
        with place(f"agent {label!r}"):
            _try_out(built, env)
        guarantees[label] = guarantee_on(built.agent, env)
    return guarantees


def _is_made_for(entrant: Entrant, setting: str, mode: str) -> bool:
    return entrant.declared["setting"] in ("any", setting) and entrant.declared["mode"] in ("any", mode)


def _try_out(built: BuiltEntrant, env: gym.Env) -> None:
    """Refuse an agent that does not fit the env. Only installed plans are started: other code may crash or hang."""
    problem = prepare(built.agent, env)
    is_installed = ":" not in built.entrant.name
    if isinstance(built.agent, BatchedAgent) and is_installed:
        built.agent.reset(problem, np.random.default_rng(0))


def _no_rank_helps(agent: Any, problem: Problem) -> bool:
    """Whether the agent, to be delta-correct at all, must be so when one task's theta moves anywhere in R^d."""
    assumes_rank = "rank" in assumptions_of(agent, problem)
    if assumes_rank and hasattr(agent, "reveal"):  # An oracle is told B.
        return False
    is_proven_for_any_rank = describe_agent(agent)["guarantee"] == PROVEN and not assumes_rank
    return is_proven_for_any_rank or trusted_rank(agent, problem) >= min(problem.num_tasks, problem.dim)
