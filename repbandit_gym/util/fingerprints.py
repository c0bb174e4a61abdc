"""Fingerprints of users' code, by which an edit is noticed."""

import ast
import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np


def hash_files(paths: Iterable[Any]) -> dict[str, str]:
    """Each file's hash, whatever its line endings; "" for one that cannot be read."""
    hashes = dict.fromkeys(map(str, paths), "")
    for path in hashes:
        with contextlib.suppress(OSError):
            hashes[path] = hashlib.sha256(Path(path).read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    return hashes


def files_of_script(path: Path) -> list[Path]:
    """The file, and the modules and packages beside it that it imports, directly or not."""
    files = [path]
    for file in files:
        for name in _imports(file.read_bytes()):
            found = [path.parent / f"{name}.py", *sorted((path.parent / name).rglob("*.py"))]
            files += [own for own in found if own.is_file() and own not in files]
    return files


def files_of_module(name: str) -> list[Path]:
    """The source of a module that has been imported: its whole package, if it is in one."""
    top = sys.modules[name.partition(".")[0]]
    if hasattr(top, "__path__"):
        return sorted(file for folder in top.__path__ for file in Path(folder).rglob("*.py"))
    file = Path(getattr(top, "__file__", None) or "")
    if file.suffix != ".py":
        return []
    return [file] if file.parent.name in ("site-packages", "dist-packages") else files_of_script(file)


@functools.lru_cache(maxsize=1024)
def _imports(source: bytes) -> list[str]:
    names = set()
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
    return sorted({name.partition(".")[0] for name in names} - {"repbandit_gym", "repbandit_agents"})


def hash_object(thing: Any) -> str:
    """The hash of a class or function that has no file, with what it uses from the same script or notebook."""
    return hashlib.sha256("\0".join(_parts(thing, thing.__module__, {})).encode()).hexdigest()


def _parts(thing: Any, home: str, seen: dict[int, Any]) -> Iterator[str]:
    """Unlike a pickle, this leaves out line numbers, file names and identities, which differ from run to run."""
    if isinstance(thing, str | bytes | int | float | complex | np.generic | None):
        yield repr(thing)
    elif isinstance(thing, np.ndarray):
        yield hashlib.sha256(thing.tobytes()).hexdigest()
    elif isinstance(thing, set | frozenset):
        yield from sorted(part for member in thing for part in _parts(member, home, seen))
    elif id(thing) not in seen:
        seen[id(thing)] = thing
        yield getattr(thing, "__name__", type(thing).__name__)
        for member in _members(thing, home):
            yield from _parts(member, home, seen)


def _members(thing: Any, home: str) -> Iterable[Any]:
    if isinstance(thing, list | tuple | dict):
        return thing.items() if isinstance(thing, dict) else thing
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, thing.co_consts
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if inspect.ismodule(thing) or ((inspect.isclass(thing) or inspect.isfunction(thing)) and thing.__module__ != home):
        return ()
    if isinstance(thing, FunctionType):
        used = [thing.__globals__[name] for name in _names(thing.__code__) if name in thing.__globals__]
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return (
            thing.__code__,
            thing.__defaults__,
            thing.__kwdefaults__,
            used,
            cells,
            getattr(thing, "__wrapped__", None),
        )
    if inspect.isclass(thing):
        own = [(key, value) for key, value in vars(thing).items() if callable(value) or not key.startswith("__")]
        return thing.__bases__, own
    if hasattr(thing, "__wrapped__"):
        return (thing.__wrapped__,)
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception:
        return type(thing), getattr(thing, "__dict__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _names(code: CodeType) -> list[str]:
    return [*code.co_names, *(name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))]
