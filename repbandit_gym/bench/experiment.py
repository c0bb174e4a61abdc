"""Reading an experiment, and checking all of it before any run."""

import json
import os
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from .. import ENV_IDS
from ..envs.core import RepBanditEnv, core_of
from ..instances import is_path, is_random
from ..instances.reading import describe_reading
from ..interface.guarantees import assumptions_of, trusted_rank
from ..interface.problem import Problem
from ..interface.protocol import BatchedAgent
from ..interface.registry import describe_agent, make_agent, target_of
from ..running.checkpoints import check_checkpoints
from ..running.labels import guarantee_on
from ..running.runner import prepare
from ..util import checks
from ..util.errors import InputError, TieWarning
from ..util.loading import names_code
from .code import Code
from .model import MODES, Cell, Entrant, Experiment
from .values import locate, place, plain, points_of, table_of, tables_of, text_of

BUILT_IN = Path(__file__).parent / "experiments"
MAX_RUNS = 10**7
_KEYS = (
    "name",
    "runs",
    "seed",
    "mode",
    "time_limit",
    "lower_bound",
    "shuffle",
    "baseline",
    "checkpoints",
    "env",
    "envs",
    "sweep",
    "agents",
)
# Env arguments that may be lists.
_LISTS = ("task_column", "arm_column", "drop_columns", "missing_values", "reward_range", "noise_std")
_FACTS = ("setting", "num_tasks", "delta", "epsilon", "noise_std", "budget")


def built_in_names() -> list[str]:
    """The experiments that come with the package."""
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_experiment(source: str | os.PathLike[str] | Mapping[str, Any], **changes: Any) -> Experiment:
    """Check an experiment whole, by building every env and agent in it.

    Args:
        source: A TOML file, the name of a built-in experiment, or the file's content as a dictionary.
        **changes: Top-level keys to replace, such as `runs`.
    """
    if isinstance(source, Mapping):
        return _check(json.loads(json.dumps({**source, **changes}, default=plain)), Path.cwd(), "experiment")
    path = Path(source)
    if not is_path(source) and not path.is_file():
        path = BUILT_IN / f"{checks.one_of('built-in experiment', source, built_in_names())}.toml"
    with place(str(source)):
        try:
            data = path.read_bytes()
            content = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        except OSError as error:
            raise InputError(f"{error.strerror}; check the path") from None
        except ValueError as error:
            raise InputError(f"this is not TOML in UTF-8: {error}") from None
        return _check(json.loads(json.dumps(content | changes, default=str)), path.resolve().parent, path.stem)


def _check(content: dict[str, Any], folder: Path, name: str) -> Experiment:
    for key in content:
        checks.one_of("key", key, _KEYS)
    runs = checks.whole("runs", content.get("runs", 20), 1, MAX_RUNS)
    seed, limit = checks.whole("seed", content.get("seed", 0), 0), content.get("time_limit")
    limit = None if limit is None else checks.real("time_limit", limit, 0, 1e6, strict=True)
    if ("env" in content) == ("envs" in content):
        raise InputError("give either one section [env] or several sections [[envs]]")

    agents: dict[str, tuple[Entrant, Any]] = {}
    for number, table in enumerate(tables_of("agents", content.get("agents")), 1):
        with place(f"[[agents]] number {number}"):
            for entrant, agent in _entrants(table, folder):
                if agents.setdefault(entrant.label, (entrant, agent))[0] is not entrant:
                    raise InputError(f"the label {entrant.label!r} is taken; give this agent its own `label`")

    cells: dict[str, Cell] = {}
    several = "envs" in content
    for number, table in enumerate(
        tables_of("envs", content["envs"]) if several else [table_of("env", content["env"])], 1
    ):
        with place(f"[[envs]] number {number}" if several else "[env] and [sweep]"):
            for cell in _cells(table, content, agents, folder, several):
                if cells.setdefault(cell.key, cell) is not cell:
                    raise InputError(f"the label {cell.env!r} is taken; give this env its own `label`")
    for label in agents:
        if not any(label in cell.agents for cell in cells.values()):
            raise InputError(f"the agent {label!r} fits no env; add one of its setting and mode, or remove it")
    entrants = tuple(entrant for entrant, _ in agents.values())
    shuffle = checks.flag("shuffle", content["shuffle"]) if "shuffle" in content else None
    title = text_of("name", content.get("name", name))
    baseline = checks.one_of("baseline", content["baseline"], agents) if "baseline" in content else None
    experiment = Experiment(title, runs, seed, limit, tuple(cells.values()), entrants, shuffle, baseline)
    if experiment.size > 10 * MAX_RUNS:
        raise InputError(f"{experiment.size:,} runs pass the limit of {10 * MAX_RUNS:,}; split the experiment")
    return experiment


def _entrants(table: dict[str, Any], folder: Path) -> Iterator[tuple[Entrant, Any]]:
    for key in table:
        checks.one_of("key (an agent's parameters go in `params`)", key, ("name", "label", "params", "sweep"))
    if not isinstance(name := table.get("name"), str):
        raise InputError('there is no name; add name = "..." from `repbandit list`')
    shown = name.removeprefix("__main__:").rstrip("'")
    fixed, label = table_of("params", table.get("params", {})), text_of("label", table.get("label", shown[-200:]))
    for point in points_of(table.get("sweep", {}), fixed):
        params, written = locate(fixed | point, folder)
        located = locate({"name": name}, folder)[0]["name"]
        agent = make_agent(located, **params)
        suffix = " ({})".format(", ".join(f"{key}={value}" for key, value in point.items())) if point else ""
        inner = [
            target_of(own) for key, own in params.items() if names_code(own) or (key, name) == ("agent", "PerTask")
        ]
        definition, code = {"name": name.rstrip("'"), "params": written}, Code.of([target_of(located), *inner])
        yield Entrant(label + suffix, located, params, definition, describe_agent(agent), code), agent


def _try_out(entrant: Entrant, agent: Any, env: gym.Env) -> None:
    """Refuse an agent that does not fit the env. Only installed plans are started: other code may crash or hang."""
    problem = prepare(agent, env)
    if isinstance(agent, BatchedAgent) and ":" not in entrant.name:
        agent.reset(problem, np.random.default_rng(0))


def _cells(
    table: dict[str, Any], content: dict[str, Any], agents: dict[str, tuple[Entrant, Any]], folder: Path, several: bool
) -> Iterator[Cell]:
    fixed = dict(table)
    if "id" not in fixed:
        raise InputError(f'there is no id among {checks.listing(fixed)}; add id = "RepBAI-v0" or another env')
    env_id = fixed.pop("id")
    if ":" not in str(env_id):  # "module:Id" names another package's env.
        checks.one_of("env id", env_id, ENV_IDS)
    label, mode = text_of("label", fixed.pop("label", env_id)), fixed.pop("mode", content.get("mode"))
    sweep = table_of("sweep", content.get("sweep", {})) | table_of("sweep", fixed.pop("sweep", {}))
    listed, checkpoints = (
        fixed.pop("agents", None),
        check_checkpoints(fixed.pop("checkpoints", content.get("checkpoints", []))),
    )
    if listed is not None and (not isinstance(listed, list) or not listed):
        raise InputError(f"agents={listed!r} is not allowed; use a list of the agents' labels")
    for key, value in fixed.items():
        if key in _KEYS or (isinstance(value, list) and key not in _LISTS):
            raise InputError(
                f"{key} is misplaced; move it {'to the top of the file' if key in _KEYS else 'to [sweep]'}"
            )
    chosen = list(dict.fromkeys(checks.one_of("agent label", entry, agents) for entry in listed or agents))

    for point in points_of(sweep, fixed):
        params, written = locate(fixed | point, folder)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TieWarning)  # `prepare` makes it an error.
            env = gym.make(env_id, **params)
        core = core_of(env)
        problem = core.problem
        declared = {label: agents[label][0].declared for label in chosen}
        cell_mode = _mode(mode, core, {facts["mode"] for facts in declared.values()})
        guarantees = {}
        for entry, facts in declared.items():
            fits = facts["setting"] in ("any", problem.setting) and facts["mode"] in ("any", cell_mode)
            if fits or listed or not several:
                with place(f"agent {entry!r}"):
                    _try_out(*agents[entry], env)
                guarantees[entry] = guarantee_on(agents[entry][1], env)
        drawn = is_random(params.get("instance", core.default_instance), core.family)
        bounded = checks.flag("lower_bound", content.get("lower_bound", True))
        code = Code.of(filter(names_code, params.values()))
        extras = {"checkpoints": checkpoints, "code": code.hashes}
        yield Cell(
            env=label,
            point=point,
            env_id=env_id,
            params=params,
            written={"id": env_id, **written} | {key: value for key, value in extras.items() if value},
            mode=cell_mode,
            redraw=drawn and "instance_seed" not in params,
            bounded=bounded and mode != "fixed-budget" and env_id.endswith(("RepBAI-v0", "RepBPI-v0")),
            fully_bounded=[entry for entry in guarantees if _helped_by_no_rank(agents[entry][1], problem)],
            reading=describe_reading(core.instance),
            facts={key: getattr(problem, key) for key in _FACTS},
            agents=guarantees,
            checkpoints=checkpoints,
            code=code,
        )


def _helped_by_no_rank(agent: Any, problem: Problem) -> bool:
    """Whether the agent, to be delta-correct at all, must be so when one task's theta moves anywhere in R^d."""
    assumed = assumptions_of(agent, problem)
    if "rank" in assumed and hasattr(agent, "reveal"):
        return False
    needs_no_rank = describe_agent(agent)["guarantee"] == "proven" and "rank" not in assumed
    return needs_no_rank or trusted_rank(agent, problem) >= min(problem.num_tasks, problem.dim)


def _mode(stated: Any, env: RepBanditEnv, declared: set[str]) -> str:
    """How a cell is reported. A budget is a cap if the env stops by itself, or only agents that stop take part."""
    if stated is None:
        stops = getattr(env, "stops", False) or declared - {"any"} == {"fixed-confidence"}
        return "fixed-confidence" if stops or env.problem.budget is None else "fixed-budget"
    if checks.one_of("mode", stated, MODES) == "fixed-budget" and env.problem.budget is None:
        raise InputError("a fixed-budget experiment needs a budget; set or sweep `budget`")
    return stated
