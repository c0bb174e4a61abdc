"""RAGE (Fiez, Jain, Jamieson and Ratliff, NeurIPS 2019), on each task alone."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.comparisons import geometries_of
from ..common.geometry import Geometry
from . import elimination, schedules
from .constants import PAPER_PRESETS, Constants, ConstantsLike, resolve


class IndRAGE(BAIAgent):
    """Eliminate arms phase by phase in the full dimension, with each task at confidence delta / M.

    The guarantee is proven for every preset, and heuristic once a preset's fields are changed.

    Args:
        constants: "practical", "printed" or "proof" match DouExpDes's factor and threshold. "tight" is RAGE
            as its authors ran it. Or a `Constants`.
    """

    guarantee = "proven"
    goals = ("candidates",)
    presets = (*PAPER_PRESETS, "tight")

    def __init__(self, constants: ConstantsLike = "practical") -> None:
        self.constants = resolve(constants, tight=True)
        if self.constants != Constants.preset(self.constants.formulas):
            self.guarantee = "heuristic"

    def plan(self) -> Plan:
        """Eliminate until every task has one arm left."""
        if len(self.problem.options) == 1:
            return
        geometry, of_options = geometries_of(self.problem)
        for phase in itertools.count(1):
            logarithm = schedules.rage_log(self.constants, self.problem, phase)
            drop = None
            if self.constants.formulas == "tight":
                drop = partial(self._drop_by_width, of_options, logarithm)
            yield from elimination.eliminate(self, self.constants, geometry, phase, logarithm, drop)
            if not elimination.end_phase(self):
                return

    def _drop_by_width(self, geometry: Geometry, logarithm: float, tasks: Array, means: Array, inverse: Array) -> None:
        """Drop each arm that another beats by their own confidence width, and settle the tasks that are close enough.

        The last three arguments are those of an `elimination.DropRule`.
        """
        for row, task in enumerate(tasks):
            active = np.flatnonzero(self.active_arms[task])
            for block in blocks(len(active), geometry.entries):
                arms = active[block]
                deficits = means[row] - means[row, arms, None]  # How far each of `arms` is behind each of all n.
                widths = _widths(geometry, logarithm, inverse[row, None], arms)
                self.active_arms[task, arms] = (deficits < widths).all(axis=1)

        leaders = means.argmax(axis=1)
        # The most by which each arm could be ahead of the leader.
        upper_bounds = means - means.max(axis=1, keepdims=True) + _widths(geometry, logarithm, inverse, leaders)
        within_epsilon = np.where(self.active_arms[tasks], upper_bounds, 0).max(axis=1) <= self.epsilon
        self.settle(tasks[within_epsilon], leaders[within_epsilon])

    def schedule(self, problem: Problem) -> dict[str, Any]:
        """The sizes that are known before any pull on `problem`, which are those of phase 1.

        Returns:
            "N_1", the pulls of each task, and "pulls", those of all tasks.
        """
        geometry, of_options = geometries_of(problem)
        candidates = None if problem.candidates is None else of_options.arms
        all_options = np.ones((1, len(problem.options)), dtype=bool)
        logarithm = schedules.rage_log(self.constants, problem, phase=1)
        counts = elimination.plan_pulls(self.constants, geometry, all_options, 1, logarithm, candidates)
        task_pulls = int(counts.sum())
        return {"N_1": task_pulls, "pulls": problem.num_tasks * task_pulls}


def _widths(geometry: Geometry, logarithm: float, inverse: Array, arms: Array) -> Array:
    """(T, n) the sub-Gaussian confidence widths of the differences between each of the (T,) `arms` and every arm."""
    return np.sqrt(2 * logarithm * geometry.variances(inverse, arms))
