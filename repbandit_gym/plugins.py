"""Makes a plug-in file importable as `repbandit_gym.plugins.at_<its path in hexadecimal>`, where its name is taken."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec
from typing import Any

__path__: list[str] = []


class _Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _at, path = name.partition(".at_")
        return (
            importlib.util.spec_from_file_location(name, bytes.fromhex(path).decode())
            if package == __name__ and path
            else None
        )


sys.meta_path.append(_Finder())
