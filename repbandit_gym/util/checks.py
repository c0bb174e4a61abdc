"""Checks of users' values. Each returns the value in its plain form, or raises `InputError`.

A check's argument `name` or `what` is what its error calls the value.
"""

import difflib
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array = NDArray[Any]

MAX_ENTRIES = 50_000_000
"""The most numbers in one array of an instance: 400 MB."""
NORM_SLACK = 1 + 1e-6
"""The factor by which a continuous context may pass its bound, as one normalised in single precision does."""


def whole(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Check for a whole number from `low` to `high`. A float such as 1e6 counts as one."""
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not is_whole or isinstance(value, bool) or value < low or (high is not None and value > high):
        allowed = f"of at least {low}" if high is None else f"from {low} to {high:,}"
        raise InputError(f"{name}={value!r} is not allowed; use a whole number {allowed}")
    return int(value)


def real(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, strict: bool = False) -> float:
    """Check for a finite number from `low` to `high`, the ends excluded if `strict`."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (not strict and number in (low, high)):
            return number
    if high < math.inf:
        relation = "strictly between" if strict else "between"
        allowed = f"{relation} {low:g} and {high:g}"
    else:
        allowed = f"above {low:g}" if strict else f"of at least {low:g}"
    raise InputError(f"{name}={value!r} is not allowed; use a finite number {allowed}")


def flag(name: str, value: Any) -> bool:
    """Check for a true boolean, since the text "false" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} is not allowed; use true or false")
    return bool(value)


def rank_within(rank: Any, dim: int) -> int:
    """Check for a rank from 1 to `dim`."""
    checked = whole("rank", rank)
    if checked > dim:
        raise InputError(f"rank={checked} exceeds dim={dim}; use a rank from 1 to {dim}")
    return checked


def size_within(what: str, *shape: int) -> None:
    """Refuse an array of this shape, before it is allocated, if it passes `MAX_ENTRIES`."""
    if math.prod(shape) > MAX_ENTRIES:
        sizes = " x ".join(f"{size:,}" for size in shape)
        raise InputError(f"{what} is {sizes}, past the limit of {MAX_ENTRIES:,} numbers; use a smaller one")


def array(name: str, value: Any, *shapes: str) -> Array:
    """Return a read-only float copy of a finite array with the axes of one of `shapes`, such as "(n, d)"."""
    expected = " or ".join(shapes)
    try:
        given = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths; pass an array of shape {expected}") from None
    size_within(name, *given.shape)
    if given.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {given.dtype} values; pass real numbers in the shape {expected}")
    allowed_ndims = [len(shape.strip("(,)").split(",")) for shape in shapes]
    if given.size == 0 or given.ndim not in allowed_ndims:
        raise InputError(f"{name} has shape {given.shape}; pass a non-empty array of shape {expected}")
    result = np.array(given, dtype=float, order="C")
    if not np.isfinite(result).all():
        place = tuple(np.argwhere(~np.isfinite(result))[0].tolist())
        raise InputError(f"{name} holds {result[place]} at index {place}; replace NaN and inf with numbers")
    result.flags.writeable = False
    return result


def one_of(what: str, value: Any, options: Iterable[str]) -> str:
    """Check for one of `options`; the error gives the nearest one."""
    names = list(options)
    if isinstance(value, str) and value in names:
        return value
    by_lower = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(value).lower(), by_lower, n=1, cutoff=0.5)
    hint = f"did you mean {by_lower[near[0]]!r}? " if near else ""
    choices = f"Choose from: {', '.join(names)}" if names else "There are none to set"
    raise InputError(f"unknown {what} {value!r}; {hint}{choices}")


def parameter_names(function: Callable[..., Any]) -> list[str]:
    """The arguments that `function` takes by name."""
    by_name = (inspect.Parameter.KEYWORD_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind in by_name]


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: Any, noun: str) -> str:
    """Such as "1 task" or "2,000 tasks"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def reward(value: Any) -> float:
    """Check for one finite reward. Booleans count as 0 and 1."""
    number = as_number(value)
    if not math.isfinite(number):
        raise InputError(f"observe got the reward {value!r}; pass a finite number or a boolean")
    return number


def as_number(value: Any) -> float:
    """One number of any library as a float. Anything else gives NaN, even a text like "1"."""
    if type(value) is float:
        return value
    if isinstance(value, str | bytes):
        return math.nan
    try:
        return float(value.detach() if hasattr(value, "detach") else value)  # A torch tensor may require grad.
    except OverflowError:
        return math.inf if value > 0 else -math.inf
    except (TypeError, ValueError, RuntimeError):
        return math.nan


def interval(name: str, value: Any) -> tuple[float, float]:
    """Check for two finite numbers in rising order."""
    ends = array(name, value, "(2,)")
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"{name}={value!r} is not allowed; use (low, high) with low below high")
    return float(ends[0]), float(ends[1])


def probabilities(value: Any, count: int) -> Array:
    """Check for the distribution of `count` contexts."""
    probs = array("context_probs", value, "(S,)")
    if len(probs) != count:
        raise InputError(
            f"context_probs has {len(probs)} entries but features has {count} contexts; "
            "pass one probability for each context"
        )
    if probs.min() < 0 or abs(probs.sum() - 1) > 1e-6:
        raise InputError(
            f"context_probs sums to {probs.sum():g} and its least entry is {probs.min():g}; "
            "pass non-negative numbers that sum to 1"
        )
    return probs
