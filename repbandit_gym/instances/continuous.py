"""RepBPI instances whose contexts are drawn afresh."""

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.seeds import Purpose, generator
from .base import Instance
from .contextual import BPIInstance

FAMILY = "BPI-Continuous"
Sampler = Callable[[Generator, int], Any]
# The probe is a fixed sample of contexts. A larger one gives better diagnostics, and takes more time and memory.
_MOST_PROBE_CONTEXTS = 2048
_MOST_PROBE_NUMBERS = 2**21


class ContinuousInstance(Instance):
    """A RepBPI instance in which a context is an (A, d) array x, and task m's action a has the mean `x[a] @ thetas[m]`.

    Args:
        contexts: A function `sample(rng, count)` that gives (count, A, d) independent contexts; or an (N, A, d) array
            of logged ones, which are drawn with replacement.
        thetas: (M, d) reward parameters.
        rank: The rank that agents are told. By default min(M, d), which claims nothing.
        feature_bound: The norm that no feature vector passes. Logged contexts give their own.
        context_probs: (N,) the probabilities of logged contexts, by default equal.
        task_names: M names for output.
        arm_names: A names for output.

    Attributes:
        features: A fixed sample of contexts, for diagnostics.
        logged: The logged contexts, or None.
        logged_probs: Their probabilities, or None.
    """

    setting = "BPI"
    continuous = True

    def __init__(
        self,
        contexts: Sampler | Any,
        thetas: Any,
        rank: int | None = None,
        *,
        feature_bound: float | None = None,
        context_probs: Any = None,
        task_names: Sequence[Any] | None = None,
        arm_names: Sequence[Any] | None = None,
    ) -> None:
        self.logged: Array | None = None
        self.logged_probs: Array | None = None
        if callable(contexts):
            _check_sampler(contexts, feature_bound, context_probs)
            self._sampler: Sampler = contexts
        else:
            logged = checks.array("contexts", contexts, "(N, A, d)")
            self._use_log(logged, _probabilities_of(context_probs, len(logged)))
            if feature_bound is None:
                feature_bound = _largest_norm(logged) or 1.0
        self.feature_bound = checks.real("feature_bound", feature_bound, strict=True)
        self._action_order: Any = slice(None)

        rng = generator(0, Purpose.PROBE)
        self._context_shape = checks.array("the sampler's result", self._sampler(rng, 2), "(count, A, d)").shape[1:]
        if self.logged is not None:
            self._require_within_bound(self.logged)
        num_actions, dim = self._context_shape
        num_tasks = len(checks.array("thetas", thetas, "(M, d)"))
        numbers_per_context = max(num_actions * dim, num_tasks)
        probe_size = max(1, min(_MOST_PROBE_CONTEXTS, _MOST_PROBE_NUMBERS // numbers_per_context))
        probe = self.sample(rng, probe_size)
        super().__init__(probe, np.full(probe_size, 1 / probe_size), thetas, rank, task_names, arm_names)

    def _use_log(self, logged: Array, probs: Array) -> None:
        """Draw from these (N, A, d) contexts, with these (N,) probabilities."""
        self.logged = logged
        self.logged_probs = probs
        self._sampler = functools.partial(_sample_from_log, logged, np.cumsum(probs))

    @classmethod
    def of(cls, table: BPIInstance) -> "ContinuousInstance":
        """The problem of `table`, for agents that are not shown its table of contexts."""
        return cls(
            table.features,
            table.thetas,
            table.rank,
            context_probs=table.context_probs,
            task_names=table.task_names,
            arm_names=table.arm_names,
        )

    def __repr__(self) -> str:
        return super().__repr__().replace(f"{self.num_contexts} contexts, ", "")

    def sample(self, rng: Generator, count: int) -> Array:
        """(count, A, d) fresh contexts, checked."""
        contexts = np.asarray(self._sampler(rng, count))
        if contexts.shape != (count, *self._context_shape) or contexts.dtype.kind not in "biuf":
            raise InputError(
                f"the sampler gave {contexts.dtype} values of shape {contexts.shape}; "
                f"return real numbers of shape {(count, *self._context_shape)}"
            )
        contexts = np.array(contexts[:, self._action_order], dtype=float, order="C")
        if self.logged is None:
            self._require_within_bound(contexts)
        return contexts

    def _require_within_bound(self, contexts: Array) -> None:
        norm = _largest_norm(contexts)
        if norm <= self.feature_bound * checks.NORM_SLACK:
            return
        if not np.isfinite(contexts).all():
            raise InputError("a context is not finite; make the sampler replace NaN and inf with numbers")
        raise InputError(
            f"a feature vector has the norm {norm:.7g}, past feature_bound={self.feature_bound:g}; "
            "raise the bound, or clip the features"
        )

    def reordered(self, tasks: Array, arms: Array) -> "ContinuousInstance":
        """A copy whose tasks and actions are in the order of these (M,) and (A,) permutations."""
        twin = copy.copy(self)
        for cached in ("gaps", "_svd"):
            vars(twin).pop(cached, None)
        task_names = [self.task_name(task) for task in tasks]
        arm_names = [self.arm_name(arm) for arm in arms]
        probe = self.features[:, arms]
        Instance.__init__(twin, probe, self.context_probs, self.thetas[tasks], self.rank, task_names, arm_names)
        if self.logged is None:
            twin._action_order = np.arange(self.num_arms)[self._action_order][arms]
        else:
            assert self.logged_probs is not None
            twin._use_log(self.logged[:, arms], self.logged_probs)
        return twin


def _check_sampler(sampler: Sampler, feature_bound: float | None, context_probs: Any) -> None:
    """Refuse a sampler with the wrong signature, and the arguments that do not go with a sampler."""
    if feature_bound is None:
        raise InputError("a sampler needs a `feature_bound`; give a norm that no feature vector passes")
    if context_probs is not None:
        raise InputError("`context_probs` is for logged contexts; leave it out with a sampler")
    try:
        with contextlib.suppress(ValueError):  # A built-in function may have no signature to read.
            inspect.signature(sampler).bind(None, 0)
    except TypeError:
        raise InputError("the sampler takes other arguments; write it as sample(rng, count)") from None


def _probabilities_of(context_probs: Any, count: int) -> Array:
    """The checked probabilities of `count` logged contexts, which are equal if none are given."""
    if context_probs is None:
        return np.full(count, 1 / count)
    return checks.probabilities(context_probs, count)


def _largest_norm(contexts: Array) -> float:
    """The largest norm of a feature vector in (N, A, d) contexts."""
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.einsum("sad,sad->sa", contexts, contexts).max()))


def _sample_from_log(logged: Array, cumulative_probs: Array, rng: Generator, count: int) -> Array:
    quantiles = rng.random(count) * cumulative_probs[-1]
    return logged[np.searchsorted(cumulative_probs, quantiles, side="right")]
