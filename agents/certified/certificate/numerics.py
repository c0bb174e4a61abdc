"""Finite stand-ins for infinity and zero."""

UNBOUNDED = 1e40
"""Stands for infinity, in units of the noise, where a product with zero must stay a number."""

TINY = 1e-100
"""Is added to a denominator that may be zero."""

ROUNDING = 1e-13
"""The relative size below which a number may be nothing but rounding error."""

TIE = 1e-9
"""Estimated means that differ by less than this part of |theta| |features| may be put in either order by rounding."""
