"""Keeping users' names as text in a CSV file that a spreadsheet opens."""

import re

_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])"
_CONVERTED = re.compile(rf"[\s=+\-@'#]|\W*\d|(true|false)$|{_MONTH}\w*\W*\d", re.IGNORECASE)


def as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet might take it for a number, a date or a formula."""
    return f"'{name}" if _CONVERTED.match(name) else name
