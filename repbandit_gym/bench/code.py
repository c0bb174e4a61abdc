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
        is_from_script = getattr(thing, "__module__", None) == "__main__"
        if is_from_script and not inspect.isclass(thing) and not inspect.isfunction(thing):
            if hasattr(thing, "cache_parameters"):  # It is a function under `functools.lru_cache`.
                return _cached, (thing.__wrapped__, thing.cache_parameters())
            if type(thing).__reduce__ is not object.__reduce__:
                reduced = thing.__reduce__()
                if isinstance(reduced, str):
                    raise TypeError(f"{reduced} can be pickled only by its name")
        return super().reducer_override(thing)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    """Put a function that was pickled without its cache under a new one."""
    return functools.lru_cache(**parameters)(function)


@dataclass(frozen=True)
class Code:
    """Some users' code. It is empty for what is built in, whose version the folder records.

    Attributes:
        files: The hash of each source file, by its path.
        objects: The hash of each class or function that has no file, by its name.
        shipped: The classes and functions that have no file, pickled.
    """

    files: dict[str, str]
    objects: dict[str, str]
    shipped: bytes

    @classmethod
    def of(cls, names: Iterable[str]) -> "Code":
        """The code behind names for `load_callable`."""
        paths = []
        objects = {}
        for name in names:
            loaded = load_callable("code", name)
            source, _, _ = name.rpartition(":")
            if source.endswith(".py"):
                paths += files_of_script(Path(source).resolve())
            elif not _is_importable(source):
                objects[name] = loaded
            elif source.partition(".")[0] != "repbandit_agents":
                paths += files_of_module(source)
        shipped = _pickle(objects)
        object_hashes = {name: hash_object(loaded) for name, loaded in objects.items()}
        return cls(files=hash_files(paths), objects=object_hashes, shipped=shipped)

    @property
    def hashes(self) -> list[str]:
        """The fingerprint. Moving the files does not change it."""
        return sorted([*self.files.values(), *self.objects.values()])

    def edited(self) -> list[str]:
        """The files that are no longer as they were."""
        return [path for path, digest in hash_files(self.files).items() if digest != self.files[path]]

    def install(self) -> None:
        """Let a worker find the objects by their names."""
        SHIPPED.update(_unpickle(self.shipped))


def _is_importable(module: str) -> bool:
    """Whether a worker could import this module too. It cannot import a script, or a module made in memory."""
    return module != "__main__" and bool(getattr(__import__(module), "__spec__", None))


def _pickle(objects: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(objects)
    except Exception as error:
        raise InputError(
            f"{', '.join(objects)} cannot be sent to workers ({error}); move it to a file, named as file.py:Class"
        ) from error
    return buffer.getvalue()


@functools.lru_cache(maxsize=64)
def _unpickle(shipped: bytes) -> dict[str, object]:
    return cloudpickle.loads(shipped)
