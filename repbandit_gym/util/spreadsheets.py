"""Keeping users' names as text in a CSV file that a spreadsheet opens."""

import re

# How the months begin, in English and in German.
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])"
# The starts of what a spreadsheet converts: a formula or other mark, a number, a truth value, and a date like March 1.
_CONVERTED = re.compile(rf"[\s=+\-@'#]|\W*\d|(true|false)$|{_MONTH}\w*\W*\d", re.IGNORECASE)


def as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet might take it for a number, a date or a formula."""
    return f"'{name}" if _CONVERTED.match(name) else name
