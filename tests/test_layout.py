"""Imports go one way between the folders, as docs/development.md lists them."""

import ast
import graphlib
import importlib.util
import re

import pytest
from support import ROOT

PACKAGES = {"repbandit_gym": "repbandit_gym", "agents": "repbandit_agents"}
PAGE = (ROOT / "docs" / "development.md").read_text(encoding="utf-8")
ROWS = re.findall(r"^\| `((?:repbandit_gym|agents)/[\w/]+)` \|.*\|(.*)\|$", PAGE, re.MULTILINE)
ALLOWED = {folder: re.findall(r"`(\w+)`", imports) for folder, imports in ROWS}


def folder_of(module):
    path = module.replace("repbandit_agents", "agents").replace(".", "/") + "/"
    return max((folder for folder in ALLOWED if path.startswith(folder + "/")), key=len, default=None)


def imports(path):
    top, *parts = path.relative_to(ROOT).parent.parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), ".".join([PACKAGES[top], *parts])
            )
            yield from (f"{base}.{alias.name}" for alias in node.names)


def test_every_folder_is_listed_below_all_that_it_may_import():
    found = {path.parent.relative_to(ROOT).as_posix() for top in PACKAGES for path in ROOT.glob(f"{top}/*/__init__.py")}
    assert found <= ALLOWED.keys()
    names = [folder.rpartition("/")[2] for folder in ALLOWED]
    assert all(set(allowed) <= set(names[:place]) for place, allowed in enumerate(ALLOWED.values()))


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join([PACKAGES[top], *path.relative_to(ROOT / top).with_suffix("").parts]): path
        for top in PACKAGES
        for path in ROOT.glob(f"{top}/*/**/*.py")
    }
    needs = {
        module: {name.rpartition(".")[0] for name in imports(path)} & paths.keys() for module, path in paths.items()
    }
    graphlib.TopologicalSorter(needs).prepare()


def test_only_a_studys_store_knows_sql():
    sources = [path for top in PACKAGES for path in ROOT.glob(f"{top}/**/*.py")]
    with_sql = {path.parent.name for path in sources if re.search(r"sqlite3|\.execute\(", path.read_text("utf-8"))}
    assert with_sql == {"store"}


@pytest.mark.parametrize("folder", ALLOWED)
def test_a_folder_imports_only_what_it_may(folder):
    files = [p for p in (ROOT / folder).rglob("*.py") if folder_of(p.relative_to(ROOT).as_posix()) == folder]
    modules = {module for path in files for module in imports(path) if module.startswith("repbandit")}
    used = {(folder_of(module) or module).rpartition("/")[2] for module in modules if folder_of(module) != folder}
    assert files and used <= {*ALLOWED[folder], "util", "repbandit_gym.ENV_IDS", "repbandit_gym.__version__"}
