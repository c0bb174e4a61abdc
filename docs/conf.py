"""Sphinx's settings for the site. The pages are plain Markdown, so all that only the site needs is added here."""

import functools
import html
import importlib
import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import repbandit_gym

ROOT = Path(__file__).parents[1]
MODULES = ["", ".bench", ".conformance", ".design", ".survey", ".training", ".wrappers"]
PROOFS = ["best-arms", "dependence", "policies", "rewards", "items", "mean-regret", "goals", "changes", "lower-bounds"]
# The lists of what each release offers. A class's other members are internal.
PINNED = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests" / "release").glob("*.txt"))

project = "RepBandit Gym"
release = repbandit_gym.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False
default_role = "code"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_custom_sections = ["Action", "Observation", "Reward", "End"]

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def toctree(pages, caption):
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"


def sidebar(readme):
    """A section for each row of the README's table of pages."""
    rows = re.findall(r"^\| (.+?) \| (\[.*) \|$", readme.partition("## Manual")[2], re.MULTILINE)
    return "".join(toctree(re.findall(r"\((docs/.*?)\.md\)", links), caption) for caption, links in rows)


def api_reference():
    """The docstring of every public name, and of the base env, whose arguments `gym.make` takes."""
    sections = {}
    for module_name in [*(f"repbandit_gym{suffix}" for suffix in MODULES), "repbandit_agents"]:
        module = importlib.import_module(module_name)
        directives = [f".. {'automodule' if module_name.endswith('design') else 'currentmodule'}:: {module_name}"]
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            if inspect.isclass(thing):
                members = sorted(set(re.findall(rf"^{module_name}\.{name}\.(\w+) exists", PINNED, re.MULTILINE)))
                own = [member for member in members if is_method_or_property(thing, member)]
                has_own = own and module_name != "repbandit_agents"
                directives.append(f".. autoclass:: {name}" + (f"\n   :members: {', '.join(own)}" if has_own else ""))
            elif callable(thing):
                directives.append(f".. autofunction:: {name}")
        sections[module_name] = directives
    sections["The envs"] = [".. autoclass:: repbandit_gym.envs.core.RepBanditEnv\n   :members: score, pull_batch"]
    sections["The table reader"] = [".. automodule:: repbandit_gym.tables"]
    sections["The file of a study"] = [".. automodule:: repbandit_gym.studies.store"]
    blocks = {title: "\n\n".join(directives) for title, directives in sections.items()}
    return "".join(f"\n## {title}\n\n```{{eval-rst}}\n{block}\n```\n" for title, block in blocks.items())


def is_method_or_property(cls, member):
    value = getattr(cls, member, None)
    return callable(value) or isinstance(value, property | functools.cached_property)


def complete_page(app, name, source):
    if name == "README":
        source[0] += sidebar(source[0])
    elif name == "docs/proofs/index":
        source[0] += toctree(PROOFS, "The proofs")
    elif name == "docs/api":
        source[0] = "# API reference\n" + api_reference()


def keep_colons(app, what, name, thing, options, lines):
    """Napoleon would take the words before a colon in a property's docstring for its type."""
    if what == "property" and lines:
        lines[0] = lines[0].replace(":", "\N{RATIO}")


def write_formula(translator, node):
    """Typeset a formula as MathML, which browsers show without a script, and so also offline."""
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in html.unescape(mathml):
        raise ValueError(f"the formula {node.astext()!r} has an unknown command")
    # Browsers would space the bars of a norm, and a slash, as they do a plus.
    mathml = re.sub(r"<mo([^>]*>&#x000(?:7C|2F);)", r'<mo lspace="0" rspace="0"\1', mathml)
    translator.body.append(f'<div class="formula">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def copy_front_page(app, error):
    if not error:
        shutil.copy(app.outdir / "README.html", app.outdir / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    app.connect("build-finished", copy_front_page)
