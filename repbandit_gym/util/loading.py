"""Loading users' code by name."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from . import checks
from .errors import InputError


def load_callable(what: str, name: str) -> Callable[..., Any]:
    """The class or function behind `module:name` or `path/to/file.py:name`. Errors call it `what`."""
    source, _, attribute = name.rpartition(":")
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
    path = path.resolve(strict=True)
    name = f"repbandit_plugin_{hashlib.sha256(bytes(path) + path.read_bytes()).hexdigest()[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))  # As for a script, the file may import its neighbours.
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
