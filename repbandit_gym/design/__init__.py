"""Optimal designs with proven gaps, and rounding them to whole pulls. This package knows only arrays."""

from .eigen import e_optimal
from .result import Design
from .rounding import round_efficient, round_regret
from .xy import pairs_optimal, xy_optimal

__all__ = ["Design", "e_optimal", "pairs_optimal", "round_efficient", "round_regret", "xy_optimal"]
