"""Reading an experiment, and checking all of it before any run."""

import contextlib
import hashlib
import itertools
import json
import math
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
from ..interface.registry import describe_agent, make_agent
from ..running.labels import guarantee_on
from ..running.runner import prepare
from ..util import checks
from ..util.errors import InputError, MissingExtraError, TieWarning
from .model import MODES, Cell, Entrant, Experiment

BUILT_IN = Path(__file__).parent / "experiments"
MAX_RUNS = 10**7
MAX_SWEEP = 10_000
_KEYS = ("name", "runs", "seed", "mode", "time_limit", "lower_bound", "shuffle", "env", "envs", "sweep", "agents")
_LISTS = (
    "task_column",
    "arm_column",
    "drop_columns",
    "missing_values",
    "reward_range",
    "noise_std",
)  # Env arguments that may be lists.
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
        return _check(json.loads(json.dumps({**source, **changes}, default=_plain)), Path.cwd(), "experiment")
    path = Path(source)
    if not is_path(source) and not path.is_file():
        path = BUILT_IN / f"{checks.one_of('built-in experiment', source, built_in_names())}.toml"
    with _place(str(source)):
        try:
            data = path.read_bytes()
            content = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        except OSError as error:
            raise InputError(f"{error.strerror}; check the path") from None
        except ValueError as error:
            raise InputError(f"this is not TOML in UTF-8: {error}") from None
        return _check(json.loads(json.dumps(content | changes, default=str)), path.resolve().parent, path.stem)


def _plain(value: Any) -> Any:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, range) or hasattr(value, "tolist"):
        return np.asarray(value).tolist()
    raise InputError(
        f"an experiment holds only what TOML can, not {value!r}; name an agent as file.py:Class, and give an instance "
        "as the path that rb.save_instance wrote"
    )


@contextlib.contextmanager
def _place(where: str) -> Iterator[None]:
    """Put `where` in front of any error."""
    try:
        yield
    except MissingExtraError:
        raise
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{where}: {kind}{error}") from error


def _table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name}={value!r} is not a table; write [{name}] or {name} = {{ key = value }}")
    return dict(value)


def _tables(name: str, value: Any) -> list[dict[str, Any]]:
    if not value or not isinstance(value, list) or not all(isinstance(entry, dict) for entry in value):
        raise InputError(f"there is no list of {name}; give each a section [[{name}]]")
    return value


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or len(value) > 200 or any(c < " " for c in value):
        raise InputError(f"{name}={value!r} is not allowed; use one line of text, of 1 to 200 characters")
    return value


def _points(sweep: Any, fixed: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of a sweep's values."""
    sweep = _table("sweep", sweep)
    for key, values in sweep.items():
        if (
            not isinstance(values, list)
            or not values
            or any(value in values[:i] for i, value in enumerate(values[:MAX_SWEEP]))
        ):
            raise InputError(f"sweep.{key}={values!r} is not allowed; use a list of distinct values")
        if key in fixed:
            raise InputError(f"{key} is both set and swept; keep one of the two")
    if math.prod(map(len, sweep.values())) > MAX_SWEEP:
        raise InputError(f"the sweep has more than {MAX_SWEEP:,} points; use fewer values")
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def _locate(params: dict[str, Any], folder: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The parameters with files as absolute paths, and with files as fingerprints of their content."""
    located, written = dict(params), dict(params)
    for key, value in params.items():
        if isinstance(value, str) and ".py:" in value:
            located[key] = str(folder / value)
        elif isinstance(value, str) and is_path(value) and os.path.isfile(folder / value):
            with (folder / value).open("rb") as file:
                located[key], written[key] = (str(folder / value), hashlib.file_digest(file, "sha256").hexdigest())
        elif key in ("instance", "features") and is_path(value):
            raise InputError(f"there is no file {folder / value}; paths start from the experiment's folder")
    return located, written


def _check(content: dict[str, Any], folder: Path, name: str) -> Experiment:
    for key in content:
        checks.one_of("key", key, _KEYS)
    runs = checks.whole("runs", content.get("runs", 20), 1, MAX_RUNS)
    seed, limit = checks.whole("seed", content.get("seed", 0), 0), content.get("time_limit")
    limit = None if limit is None else checks.real("time_limit", limit, 0, 1e6, strict=True)
    if ("env" in content) == ("envs" in content):
        raise InputError("give either one section [env] or several sections [[envs]]")

    agents: dict[str, tuple[Entrant, Any]] = {}
    for number, table in enumerate(_tables("agents", content.get("agents")), 1):
        with _place(f"[[agents]] number {number}"):
            for entrant, agent in _entrants(table, folder):
                if agents.setdefault(entrant.label, (entrant, agent))[0] is not entrant:
                    raise InputError(f"the label {entrant.label!r} is taken; give this agent its own `label`")

    cells: dict[str, Cell] = {}
    several = "envs" in content
    for number, table in enumerate(_tables("envs", content["envs"]) if several else [_table("env", content["env"])], 1):
        with _place(f"[[envs]] number {number}" if several else "[env] and [sweep]"):
            for cell in _cells(table, content, agents, folder, several):
                if cells.setdefault(cell.key, cell) is not cell:
                    raise InputError(f"the label {cell.env!r} is taken; give this env its own `label`")
    for label in agents:
        if not any(label in cell.agents for cell in cells.values()):
            raise InputError(f"the agent {label!r} fits no env; add one of its setting and mode, or remove it")
    entrants = tuple(entrant for entrant, _ in agents.values())
    shuffle = checks.flag("shuffle", content["shuffle"]) if "shuffle" in content else None
    title = _text("name", content.get("name", name))
    experiment = Experiment(title, runs, seed, limit, tuple(cells.values()), entrants, shuffle)
    if experiment.size > 10 * MAX_RUNS:
        raise InputError(f"{experiment.size:,} runs pass the limit of {10 * MAX_RUNS:,}; split the experiment")
    return experiment


def _entrants(table: dict[str, Any], folder: Path) -> Iterator[tuple[Entrant, Any]]:
    for key in table:
        checks.one_of("key (an agent's parameters go in `params`)", key, ("name", "label", "params", "sweep"))
    if not isinstance(name := table.get("name"), str):
        raise InputError('there is no name; add name = "..." from `repbandit list`')
    if name.startswith("__main__:"):
        raise InputError("workers cannot see a class of the running script; move it to a file, named as file.py:Class")
    fixed, label = _table("params", table.get("params", {})), _text("label", table.get("label", name[-200:]))
    for point in _points(table.get("sweep", {}), fixed):
        params, written = _locate(fixed | point, folder)
        located = _locate({"name": name}, folder)[0]["name"]
        agent = make_agent(located, **params)
        suffix = " ({})".format(", ".join(f"{key}={value}" for key, value in point.items())) if point else ""
        yield (
            Entrant(label + suffix, located, params, {"name": name, "params": written}, describe_agent(agent)),
            agent,
        )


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
    label, mode = _text("label", fixed.pop("label", env_id)), fixed.pop("mode", content.get("mode"))
    sweep = _table("sweep", content.get("sweep", {})) | _table("sweep", fixed.pop("sweep", {}))
    listed = fixed.pop("agents", None)
    if listed is not None and (not isinstance(listed, list) or not listed):
        raise InputError(f"agents={listed!r} is not allowed; use a list of the agents' labels")
    for key, value in fixed.items():
        if key in _KEYS or (isinstance(value, list) and key not in _LISTS):
            raise InputError(
                f"{key} is misplaced; move it {'to the top of the file' if key in _KEYS else 'to [sweep]'}"
            )
    chosen = list(dict.fromkeys(checks.one_of("agent label", entry, agents) for entry in listed or agents))

    for point in _points(sweep, fixed):
        params, written = _locate(fixed | point, folder)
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
                with _place(f"agent {entry!r}"):
                    _try_out(*agents[entry], env)
                guarantees[entry] = guarantee_on(agents[entry][1], env)
        drawn = is_random(params.get("instance", core.default_instance), core.family)
        bounded = checks.flag("lower_bound", content.get("lower_bound", True))
        yield Cell(
            env=label,
            point=point,
            env_id=env_id,
            params=params,
            written={"id": env_id, **written},
            mode=cell_mode,
            redraw=drawn and "instance_seed" not in params,
            bounded=bounded and mode != "fixed-budget" and env_id.endswith(("RepBAI-v0", "RepBPI-v0")),
            fully_bounded=[entry for entry in guarantees if _helped_by_no_rank(agents[entry][1], problem)],
            reading=describe_reading(core.instance),
            facts={key: getattr(problem, key) for key in _FACTS},
            agents=guarantees,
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
