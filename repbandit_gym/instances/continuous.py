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
from .base import BPIInstance, Instance

FAMILY = "BPI-Continuous"
Sampler = Callable[[Generator, int], Any]
_PROBE_STREAM, _PROBE_SIZE = 4, 2048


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
        self.logged = self.logged_probs = None
        if callable(contexts):
            if feature_bound is None:
                raise InputError("a sampler needs a `feature_bound`; give a norm that no feature vector passes")
            if context_probs is not None:
                raise InputError("`context_probs` is for logged contexts; leave it out with a sampler")
            try:
                with contextlib.suppress(ValueError):  # It has no signature to read.
                    inspect.signature(contexts).bind(None, 0)
            except TypeError:
                raise InputError("the sampler takes other arguments; write it as sample(rng, count)") from None
            self._sampler: Sampler = contexts
        else:
            self.logged = logged = checks.array("contexts", contexts, "(N, A, d)")
            equal = np.full(len(logged), 1 / len(logged))
            self.logged_probs = equal if context_probs is None else checks.probabilities(context_probs, len(logged))
            self._sampler = functools.partial(_from_log, logged, np.cumsum(self.logged_probs))
            feature_bound = (_longest(logged) or 1.0) if feature_bound is None else feature_bound
        self.feature_bound = checks.real("feature_bound", feature_bound, strict=True)
        self._order: Any = slice(None)
        rng = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(_PROBE_STREAM,)))
        self._shape = checks.array("the sampler's result", self._sampler(rng, 2), "(count, A, d)").shape[1:]
        if self.logged is not None:
            self._require_within(self.logged)
        largest = max(self._shape[0] * self._shape[1], len(checks.array("thetas", thetas, "(M, d)")))
        probe = self.sample(rng, max(1, min(_PROBE_SIZE, 2**21 // largest)))
        super().__init__(probe, np.full(len(probe), 1 / len(probe)), thetas, rank, task_names, arm_names)

    @classmethod
    def of(cls, table: BPIInstance) -> "ContinuousInstance":
        """The same problem, for agents that are not shown its table of contexts."""
        names: dict[str, Any] = {"task_names": table.task_names, "arm_names": table.arm_names}
        return cls(table.features, table.thetas, table.rank, context_probs=table.context_probs, **names)

    def __repr__(self) -> str:
        return super().__repr__().replace(f"{self.num_contexts} contexts, ", "")

    def sample(self, rng: Generator, count: int) -> Array:
        """(count, A, d) fresh contexts, checked."""
        contexts = np.asarray(self._sampler(rng, count))
        if contexts.shape != (count, *self._shape) or contexts.dtype.kind not in "biuf":
            raise InputError(
                f"the sampler gave {contexts.dtype} values of shape {contexts.shape}; "
                f"return real numbers of shape {(count, *self._shape)}"
            )
        contexts = np.array(contexts[:, self._order], dtype=float, order="C")
        if self.logged is None:
            self._require_within(contexts)
        return contexts

    def _require_within(self, contexts: Array) -> None:
        if not (longest := _longest(contexts)) <= self.feature_bound * checks.NORM_SLACK:
            if not np.isfinite(contexts).all():
                raise InputError("a context is not finite; make the sampler replace NaN and inf with numbers")
            raise InputError(
                f"a feature vector has the norm {longest:.7g}, past feature_bound={self.feature_bound:g}; "
                "raise the bound, or clip the features"
            )

    def reordered(self, tasks: Array, arms: Array) -> "ContinuousInstance":
        """The same with its tasks and actions in this order."""
        twin, names = copy.copy(self), ([*map(self.task_name, tasks)], [*map(self.arm_name, arms)])
        for cached in ("gaps", "_svd"):
            vars(twin).pop(cached, None)
        Instance.__init__(twin, self.features[:, arms], self.context_probs, self.thetas[tasks], self.rank, *names)
        if self.logged is None:
            twin._order = np.arange(self.num_arms)[self._order][arms]
        else:
            twin.logged = self.logged[:, arms]
            twin._sampler = functools.partial(_from_log, twin.logged, np.cumsum(np.asarray(self.logged_probs)))
        return twin


def _longest(contexts: Array) -> float:
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.einsum("sad,sad->sa", contexts, contexts).max()))


def _from_log(logged: Array, cumulative: Array, rng: Generator, count: int) -> Array:
    return logged[np.searchsorted(cumulative, rng.random(count) * cumulative[-1], side="right")]
