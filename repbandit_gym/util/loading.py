"""Loading users' code by name, under a name by which other processes can import it too."""

import contextlib
import contextvars
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from . import checks
from .errors import InputError
from .fingerprints import files_of_script, hash_files

SHIPPED: dict[str, Any] = {}
"""Classes and functions that no import would find, by names that start with `__main__:`."""

_BY_PATH = "repbandit_gym.plugins"
_loaded: dict[Path, tuple[dict[str, str], ModuleType]] = {}
_trusts_any_code = contextvars.ContextVar("trusts_any_code", default=True)


class UntrustedCodeError(InputError):
    """Code that no installed package has registered was about to be loaded within `only_registered_code`."""


@contextlib.contextmanager
def only_registered_code() -> Iterator[None]:
    """A block for names from a stranger's file, in which `require_trust` refuses."""
    token = _trusts_any_code.set(False)
    try:
        yield
    finally:
        _trusts_any_code.reset(token)


def require_trust(source: object) -> None:
    """Call this before loading code or a pickle that a user has named."""
    if not _trusts_any_code.get():
        raise UntrustedCodeError(f"{source} is not registered, and loading it could run any code")


def names_code(text: Any) -> bool:
    """Whether this is surely a name for `load_callable`, even where a file or plain text could stand."""
    return isinstance(text, str) and (".py:" in text or text.startswith("__main__:"))


def name_of(thing: Any) -> str:
    """A name by which `load_callable` finds this class or function."""
    name = f"{thing.__module__}:{thing.__name__}"
    module = sys.modules.get(thing.__module__)
    if getattr(module, thing.__name__, None) is thing and getattr(module, "__spec__", None) and name[:9] != "__main__:":
        return name
    name = f"__main__:{thing.__name__}"
    while SHIPPED.setdefault(name, thing) is not thing:  # Another has this name, or a notebook's cell was run again.
        name += "'"
    return name


def load_callable(what: str, name: str) -> Callable[..., Any]:
    """The class or function behind `module:name` or `path/to/file.py:name`. Errors call it `what`."""
    source, _, attribute = name.rpartition(":")
    if name in SHIPPED:
        return SHIPPED[name]
    try:
        module = _load_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
    except Exception as error:
        raise InputError(
            f"cannot load {what} {name!r} ({type(error).__name__}: {error}); "
            "check the name, and that the module imports by itself"
        ) from error
    if not callable(getattr(module, attribute, None)):
        classes = [key for key, value in vars(module).items() if inspect.isclass(value) or inspect.isfunction(value)]
        checks.one_of(f"class in {source}:", attribute, classes)
    return getattr(module, attribute)


def _load_file(path: Path) -> ModuleType:
    """The file as it is now, with the neighbours that it imports, as for a script."""
    path = path.resolve(strict=True)
    hashes = hash_files(files_of_script(path))
    name = _loaded[path][1].__name__ if path in _loaded else ""
    names = {Path(file).relative_to(path.parent).parts[0].removesuffix(".py") for file in hashes} - {path.stem}
    _make_way(path.parent, names | ({name} & {path.stem}), hashes)
    if path not in _loaded or _loaded[path][0] != hashes:
        name = name or _free_name(path)
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            exec(compile(path.read_bytes(), path, "exec"), vars(module))  # Cached bytecode may miss a quick edit.
        except BaseException:
            del sys.modules[name]
            raise
        _loaded[path] = hashes, module
    return _loaded[path][1]


def _make_way(folder: Path, names: set[str], hashes: dict[str, str]) -> None:
    """Let these names import what the folder holds now, not an older form or another plug-in's file."""
    stale = {file for old, _ in _loaded.values() for file in old if old[file] != hashes.get(file)}
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] in names and getattr(module, "__file__", None) in stale:
            del sys.modules[name]
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    for place, entry in enumerate(sys.path[: sys.path.index(str(folder))]):
        installed = any(Path(entry).is_relative_to(root) for root in (sys.prefix, sys.base_prefix))
        if not installed and any(Path(entry, name + end).exists() for name in names for end in (".py", "/__init__.py")):
            sys.path.insert(place, sys.path.pop(sys.path.index(str(folder))))
            break
    importlib.invalidate_caches()


def _free_name(path: Path) -> str:
    """The file's own name if importing that finds it and has not happened yet, or else one that spells its path."""
    spec = None if "." in path.stem or path.stem in sys.modules else importlib.util.find_spec(path.stem)
    if spec and spec.origin and Path(spec.origin).resolve() == path:
        return path.stem
    importlib.import_module(_BY_PATH)
    return f"{_BY_PATH}.at_{str(path).encode().hex()}"
