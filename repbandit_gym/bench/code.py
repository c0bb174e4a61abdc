"""The users' code behind an agent or an env: its fingerprint, and what workers need to run it."""

import functools
import inspect
import io
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from ..util.errors import InputError
from ..util.fingerprints import files_of_module, files_of_script, hash_files, hash_object
from ..util.loading import SHIPPED, load_callable


class _Pickler(cloudpickle.Pickler):
    """Some objects pickle as a mere name, which means nothing to a worker if it is a script's."""

    def reducer_override(self, thing: Any) -> Any:
        if getattr(thing, "__module__", None) == "__main__" and not (
            inspect.isclass(thing) or inspect.isfunction(thing)
        ):
            if hasattr(thing, "cache_parameters"):
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            if type(thing).__reduce__ is not object.__reduce__ and isinstance(name := thing.__reduce__(), str):
                raise TypeError(f"{name} can be pickled only by its name")
        return super().reducer_override(thing)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


@dataclass(frozen=True)
class Code:
    """It is empty for what is built in, whose version the folder records.

    Attributes:
        files: The hash of each source file, by its path.
        objects: The hash of each class or function that has no file, by its name.
        shipped: Those objects, pickled.
    """

    files: dict[str, str]
    objects: dict[str, str]
    shipped: bytes

    @classmethod
    def of(cls, names: Iterable[str]) -> "Code":
        """The code behind names for `load_callable`."""
        paths, objects = [], {}
        for name in names:
            thing, source = load_callable("code", name), name.rpartition(":")[0]
            if source.endswith(".py"):
                paths += files_of_script(Path(source).resolve())
            elif source == "__main__" or not getattr(__import__(source), "__spec__", None):
                objects[name] = thing
            elif source.partition(".")[0] != "repbandit_agents":
                paths += files_of_module(source)
        try:
            _Pickler(shipped := io.BytesIO()).dump(objects)
        except Exception as error:
            raise InputError(
                f"{', '.join(objects)} cannot be sent to workers ({error}); move it to a file, named as file.py:Class"
            ) from error
        return cls(hash_files(paths), {name: hash_object(thing) for name, thing in objects.items()}, shipped.getvalue())

    @property
    def hashes(self) -> list[str]:
        """The fingerprint. Moving the files does not change it."""
        return sorted([*self.files.values(), *self.objects.values()])

    def edited(self) -> list[str]:
        """The files that are no longer as they were."""
        return [path for path, now in hash_files(self.files).items() if now != self.files[path]]

    def install(self) -> None:
        """Let a worker find the objects by their names."""
        SHIPPED.update(_unpickle(self.shipped))


@functools.lru_cache(maxsize=64)
def _unpickle(shipped: bytes) -> dict[str, object]:
    return cloudpickle.loads(shipped)
