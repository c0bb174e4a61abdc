"""Nothing that a release offered is lost. Adding is free."""

from pathlib import Path

import pytest
from release import surface

PINS = sorted(Path(__file__).parent.glob("*.txt"))


def test_every_release_is_still_offered():
    present = surface.facts()
    assert PINS
    for pin in PINS:
        assert surface.breaks(set(pin.read_text(encoding="utf-8").splitlines()), present) == []


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, c=2, *, d=3: None, False),
        (lambda a=0, b=1: None, False),
        (lambda a: None, True),
        (lambda a, b=2: None, True),
        (lambda a, c=1: None, True),
        (lambda a, c=2, b=1: None, True),
        (lambda a, *, b=1: None, True),
        (lambda a, b=1, *, c: None, True),
    ],
)
def test_what_counts_as_a_break(later, broken):
    pinned = set(surface.signature("f", lambda a, b=1: None))
    assert bool(surface.breaks(pinned, set(surface.signature("f", later)))) == broken
