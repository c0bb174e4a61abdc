"""The users' code behind an agent or an env: its fingerprint, and what workers need to run it."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import cloudpickle

from ..util.errors import InputError
from ..util.fingerprints import files_of_module, files_of_script, hash_files, hash_object
from ..util.loading import SHIPPED, load_callable


@dataclass(frozen=True)
class Code:
    """It is empty for what is built in, whose version the folder records.

    Attributes:
        files: The hash of each source file, by its path.
        objects: The hash of each class or function that has no file, by its name.
        shipped: Those objects, pickled.
    """

    files: dict[str, str] = field(default_factory=dict)
    objects: dict[str, str] = field(default_factory=dict)
    shipped: bytes = b""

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
            shipped = cloudpickle.dumps(objects) if objects else b""
        except Exception as error:
            raise InputError(
                f"{', '.join(objects)} cannot be sent to workers ({error}); move it to a file, named as file.py:Class"
            ) from error
        return cls(hash_files(paths), {name: hash_object(thing) for name, thing in objects.items()}, shipped)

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
    return cloudpickle.loads(shipped) if shipped else {}
