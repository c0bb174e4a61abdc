"""Reading an experiment, and checking all of it before any run."""

import codecs
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..instances import is_path
from ..util import checks
from ..util.errors import InputError
from .cells import read_cells
from .entrants import read_entrants
from .figure_options import read_figure_options
from .model import Experiment
from .values import TOP_LEVEL_KEYS, place, plain, text_of

BUILT_IN = Path(__file__).parent / "experiments"

# More runs give narrower intervals, and take longer.
_DEFAULT_RUNS = 20
# The most runs of one agent in one cell, and in all. A store keeps a byte of memory for each.
MAX_RUNS = 10**7
_MAX_RUNS_IN_ALL = 10**8
# About 12 days. A longer limit is surely a slip of units.
_MAX_TIME_LIMIT_SECONDS = 1e6


def built_in_names() -> list[str]:
    """The experiments that come with the package."""
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_experiment(source: str | os.PathLike[str] | Mapping[str, Any], **changes: Any) -> Experiment:
    """Check an experiment whole, by building every env and agent in it.

    Args:
        source: A TOML file, the name of a built-in experiment, or the file's content as a dictionary.
        **changes: Top-level keys to replace, such as `runs`.

    Returns:
        The experiment with every cell and agent spelled out, for `bench`.

    Example:
        >>> content = {"env": {"id": "RepBAI-v0"}, "sweep": {"num_tasks": [4, 8]}, "agents": [{"name": "IndRAGE"}]}
        >>> load_experiment(content, runs=3).size
        6
    """
    # The trips through JSON leave only plain values, which compare equal to those that a folder has stored.
    if isinstance(source, Mapping):
        content = json.loads(json.dumps({**source, **changes}, default=plain))
        return _check(content, folder=Path.cwd(), default_name="experiment")
    path = Path(source)
    if not is_path(source) and not path.is_file():
        name = checks.one_of("built-in experiment", source, built_in_names())
        path = BUILT_IN / f"{name}.toml"
    with place(str(source)):
        content = json.loads(json.dumps(_read_toml(path) | changes, default=str))
        return _check(content, folder=path.resolve().parent, default_name=path.stem)


def _read_toml(path: Path) -> dict[str, Any]:
    """A TOML file's content. It may have a byte-order mark, and be in UTF-16, as some Windows programs write it."""
    try:
        data = path.read_bytes()
        is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(data.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{error.strerror}; check the path") from None
    except ValueError as error:
        raise InputError(f"this is not TOML in UTF-8: {error}") from None


def _check(content: dict[str, Any], folder: Path, default_name: str) -> Experiment:
    """The experiment that this content describes. Its paths start from `folder`."""
    for key in content:
        checks.one_of("key", key, TOP_LEVEL_KEYS)
    runs = checks.whole("runs", content.get("runs", _DEFAULT_RUNS), 1, MAX_RUNS)
    seed = checks.whole("seed", content.get("seed", 0), 0)
    time_limit = content.get("time_limit")
    if time_limit is not None:
        time_limit = checks.real("time_limit", time_limit, 0, _MAX_TIME_LIMIT_SECONDS, strict=True)
    if ("env" in content) == ("envs" in content):
        raise InputError("give either one section [env] or several sections [[envs]]")

    entrants = read_entrants(content, folder)
    cells = read_cells(content, entrants, folder)
    for label in entrants:
        if not any(label in cell.agents for cell in cells):
            raise InputError(f"the agent {label!r} fits no env; add one of its setting and mode, or remove it")

    env_labels = list(dict.fromkeys(cell.env for cell in cells))
    figures = read_figure_options(content["figures"], env_labels, entrants) if "figures" in content else []

    experiment = Experiment(
        figures=tuple(figures),
        shuffle=checks.flag("shuffle", content["shuffle"]) if "shuffle" in content else None,
        name=text_of("name", content.get("name", default_name)),
        baseline=checks.one_of("baseline", content["baseline"], entrants) if "baseline" in content else None,
        runs=runs,
        seed=seed,
        time_limit=time_limit,
        cells=tuple(cells),
        entrants=tuple(built.entrant for built in entrants.values()),
    )
    if experiment.size > _MAX_RUNS_IN_ALL:
        raise InputError(f"{experiment.size:,} runs pass the limit of {_MAX_RUNS_IN_ALL:,}; split the experiment")
    return experiment
