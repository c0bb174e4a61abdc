"""Optimal designs with proven gaps, and rounding them to whole pulls. This package knows only arrays.

A design w gives each arm x_i a share of the pulls, and has the Gram matrix A(w), the sum of w_i x_i x_i'. Each solver
returns `weights`, their `value`, and a `gap`: a bound on value / optimum - 1 that a dual solution proves. If precision
runs out before `tol`, it warns. Arms may be zero, repeated or badly scaled, and need not span the space.

Both ways of rounding give counts that sum to N, and whose Gram matrix is at least N A(w) / (1 + zeta), once N
is as large as each one's docstring says.
"""

from .eigen import e_optimal
from .result import Design
from .rounding import round_efficient, round_regret
from .xy import pairs_optimal, xy_optimal

__all__ = ["Design", "e_optimal", "pairs_optimal", "round_efficient", "round_regret", "xy_optimal"]
