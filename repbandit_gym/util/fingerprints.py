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
    for file in files:  # The list grows on the way, so each file that is found is searched too.
        for name in _imports(file.read_bytes()):
            candidates = [path.parent / f"{name}.py", *sorted((path.parent / name).rglob("*.py"))]
            files += [found for found in candidates if found.is_file() and found not in files]
    return files


def files_of_module(name: str) -> list[Path]:
    """The source of a module that has been imported: its whole package, if it is in one."""
    top = sys.modules[name.partition(".")[0]]
    if hasattr(top, "__path__"):
        return sorted(file for folder in top.__path__ for file in Path(folder).rglob("*.py"))
    file = Path(getattr(top, "__file__", None) or "")
    if file.suffix != ".py":
        return []
    is_installed = file.parent.name in ("site-packages", "dist-packages")
    return [file] if is_installed else files_of_script(file)


@functools.lru_cache(maxsize=1024)
def _imports(source: bytes) -> list[str]:
    """The top-level names that this source imports, but for this project's own. Broken source imports none."""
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
    """Texts that describe an object, and all that it is made of.

    Unlike a pickle, they leave out line numbers, file names and identities, which differ from run to run.

    Args:
        thing: Any object.
        home: The module whose code is followed. Other code counts only by its name.
        seen: The objects that have been described, by id. Holding them keeps their ids from being used again.
    """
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
    """What an object is directly made of."""
    if isinstance(thing, dict):
        return thing.items()
    if isinstance(thing, list | tuple):
        return thing
    if isinstance(thing, CodeType):
        return thing.co_code, thing.co_names, thing.co_consts
    if isinstance(thing, property):
        return thing.fget, thing.fset
    is_code = inspect.isclass(thing) or inspect.isfunction(thing)
    if inspect.ismodule(thing) or (is_code and thing.__module__ != home):
        return ()
    if isinstance(thing, FunctionType):
        return _members_of_function(thing)
    if inspect.isclass(thing):
        own = [(key, value) for key, value in vars(thing).items() if callable(value) or not key.startswith("__")]
        return thing.__bases__, own
    if hasattr(thing, "__wrapped__"):
        return (thing.__wrapped__,)
    try:
        recipe = thing.__reduce_ex__(4)  # What pickle would rebuild the object from.
    except Exception:
        return type(thing), getattr(thing, "__dict__", None)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _members_of_function(function: FunctionType) -> Iterable[Any]:
    """A function's code and defaults, and the objects that it refers to."""
    namespace = function.__globals__
    used_globals = [namespace[name] for name in _names_used(function.__code__) if name in namespace]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    wrapped = getattr(function, "__wrapped__", None)
    return function.__code__, function.__defaults__, function.__kwdefaults__, used_globals, enclosed, wrapped


def _names_used(code: CodeType) -> list[str]:
    """The names of globals and attributes in some code, and in the functions that are defined inside it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_used(constant)
    return names
