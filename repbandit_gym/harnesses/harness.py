"""What all harnesses share: making the study that fits their questions, and going on with it."""

import functools
import json
import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from ..studies.item_order import Item, PoolsOfQuestions
from ..studies.study import Study
from ..tables.logs.log import hash_of
from ..util import checks
from ..util.errors import InputError

_DEFAULTS = {"agent": "CertifiedRepBAI", "reward_range": (0, 1)}
CHANGES_NO_RESULT = re.compile(
    r"log_\w+|max_(connections|samples|retries|sandboxes|subprocesses|batch_size)|batch_size|device|display|tags"
    r"|timeout|retry_on_error|verbosity"
)
_KEPT_UNLESS_GIVEN = ("seed", "unavailable")


class Harness:
    """A tool that grades some models on the questions of some tasks.

    Args:
        questions: For each task, a hash of the question under each id.
        models: Names of models, or a mapping from the arms' names to models.
        metrics: Each task's metric and filter, with a comma between them.
        options: The tool's.
    """

    def __init__(
        self,
        questions: Mapping[str, Mapping[Item, str]],
        models: Any,
        metrics: dict[str, str],
        options: Mapping[str, Any],
    ) -> None:
        self._models = _by_name(models)
        # Only hashes are stored, since options may hold keys to an API.
        setup = {f"the model of arm {arm!r}": hash_of(self._describe(model)) for arm, model in self._models.items()}
        for name, value in options.items():
            if not CHANGES_NO_RESULT.fullmatch(name):
                setup[f"the option `{name}`"] = hash_of(json.dumps(value, default=self._describe, sort_keys=True))
        self._pools = PoolsOfQuestions(questions, metrics, setup)

    def study(self, path: str | os.PathLike[str], **arguments: Any) -> Study:
        """Start a study of these tasks and models, or open the one that an earlier call with these arguments started.

        Args:
            path: The study's file.
            **arguments: Those of `Study.create`, such as `goal` and `epsilon`. By default the agent is CertifiedRepBAI,
                and rewards range from 0 to 1.
        """
        for name in {"tasks", "arms", "items"} & arguments.keys():
            raise InputError(f"a harness knows the study's {name} itself; leave out that argument")
        arguments = _DEFAULTS | arguments
        self._check_arguments(arguments)
        if not os.path.exists(path):
            return Study.create(path, list(self._pools), list(self._models), items=self._pools, **arguments)
        study = Study.open(path)
        self._require_fit(study)
        _require_the_same_arguments(study, arguments)
        return study

    def run(self, study: Study, **options: Any) -> None:
        """Grade what the study asks for, until it is done.

        Args:
            study: What `study` gave.
            **options: Those of `Study.run`, such as `jobs` and `time_limit`.
        """
        self._require_fit(study)
        self._run(study, options)

    def _describe(self, model: Any) -> str:
        """Name a model or another object, in the same way in every process."""
        if isinstance(model, functools.partial):
            return json.dumps([model.func, model.args, model.keywords], default=self._describe, sort_keys=True)
        if isinstance(model, str | os.PathLike):
            return os.fspath(model)
        return getattr(model, "__qualname__", type(model).__qualname__)

    def _check_arguments(self, arguments: Mapping[str, Any]) -> None:
        """Refuse arguments of a study that do not suit the tool's metric."""

    def _run(self, study: Study, options: dict[str, Any]) -> None:
        raise NotImplementedError

    def _require_fit(self, study: Study) -> None:
        """Refuse a study with other questions, models or options, since a proof is about one fixed table."""
        definition = study._file.definition
        for noun, names, own in (("tasks", definition.tasks, self._pools), ("arms", definition.arms, self._models)):
            if set(names) != set(own):
                raise InputError(
                    f"the study has the {noun} {checks.listing(names)}, and the harness {checks.listing(own)}; "
                    "give the study's, or start a new study in another file"
                )
        stored = definition.harness or {"questions": {}}
        for task, questions in self._pools.harness["questions"].items():
            if stored["questions"].get(task) != questions:
                raise InputError(
                    f"the questions of task {task!r} are not those that the study began with; give the same data set, "
                    "with a seed for any shuffle, or start a new study in another file"
                )
        for part, wording in (("metrics", "the metric of task {!r}"), ("setup", "{}")):
            for name, _ in sorted(stored[part].items() ^ self._pools.harness[part].items()):
                raise InputError(
                    f"{wording.format(name)} is not the one that the study began with; give that, "
                    "or start a new study in another file"
                )


def _require_the_same_arguments(study: Study, arguments: Mapping[str, Any]) -> None:
    """Refuse to go on with a study that answers another question than these arguments ask."""
    stored = study._file.definition
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        made = Study.create(f"{folder}/study", stored.tasks, stored.arms, items=stored.items, **arguments)
        wanted = made._file.definition
    for name in checks.parameter_names(Study.create):
        is_compared = hasattr(stored, name) and (name in arguments or name not in _KEPT_UNLESS_GIVEN)
        if is_compared and getattr(stored, name) != getattr(wanted, name):
            raise InputError(
                f"{study._file.store.path} has {name}={getattr(stored, name)!r}, and not {getattr(wanted, name)!r}; "
                "give that, change it with `Study.open(path).update`, or start a new study in another file"
            )


def _by_name(models: Any) -> dict[str, Any]:
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    names = list(models) if isinstance(models, Iterable) and not isinstance(models, str) else [models]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError("models must be distinct names; for anything else, give a mapping from a name to each model")
    return {name: name for name in names}


def refuse_own_options(own: Iterable[str], options: Mapping[str, Any]) -> None:
    """Refuse the options of a tool that its harness must set."""
    for name in options.keys() & own:
        raise InputError(f"the harness sets `{name}` itself; leave out that option")


def listed(tasks: Any) -> list[Any]:
    """Take one task, or several."""
    return list(tasks) if isinstance(tasks, list | tuple) else [tasks]
