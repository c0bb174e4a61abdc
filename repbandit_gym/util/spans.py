"""Candidates, whose means are known only through those of the arms."""

from typing import Any

import numpy as np

from . import checks
from .checks import Array
from .errors import InputError

_OUTSIDE = 1e-9  # A candidate is outside the arms' span if more than this part of its length is.
_ROUNDING = 1e-14  # A coefficient below this part of its row's largest is rounding error.


def coefficients_of(candidates: Array, arms: Array) -> Array:
    """The least (N, n) C for which C @ arms is nearest to the (N, d) candidates. C then maps means to means."""
    scales = np.where(arms.any(axis=0), np.abs(arms).max(axis=0), 1)  # So that no small unit is taken for zero.
    coefficients = np.linalg.lstsq((arms / scales).T, (candidates / scales).T)[0].T
    largest = np.abs(coefficients).max(axis=1, keepdims=True)
    return np.where(np.abs(coefficients) > _ROUNDING * largest, coefficients, 0)


def checked_candidates(candidates: Any, arms: Array) -> Array:
    """The candidates as an (N, d) array, or an `InputError` if pulling the (n, d) arms cannot show their means."""
    checked = checks.array("candidates", candidates, "(N, d)")
    if checked.shape[1] != arms.shape[1]:
        raise InputError(f"the candidates have dim={checked.shape[1]}; give them the arms' dim={arms.shape[1]}")
    checks.size_within("candidates x arms", len(checked), len(arms))
    scales = np.maximum(np.abs(np.vstack([arms, checked])).max(axis=0), 1e-300)
    misfits = np.linalg.norm((coefficients_of(checked, arms) @ arms - checked) / scales, axis=1)
    is_outside = misfits > _OUTSIDE * np.linalg.norm(checked / scales, axis=1)
    if is_outside.any():
        raise InputError(
            f"candidate {is_outside.argmax()} is outside the span of the arms, so no pull can show its mean; "
            "add an arm that covers it"
        )
    return checked
