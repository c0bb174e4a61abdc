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
from ..common.geometry import Geometry, geometry_of
from . import elimination, schedules
from .constants import PAPER_PRESETS, Constants, ConstantsLike, resolve


class IndRAGE(BAIAgent):
    """Phased elimination in the full dimension, each task at confidence delta / M.

    The guarantee is proven for every preset, and heuristic once a preset's fields are changed.

    Args:
        constants: "practical", "printed" or "proof" match DouExpDes's factor and threshold. "tight" is RAGE
            as its authors ran it. Or a `Constants`.
    """

    guarantee = "proven"
    presets = (*PAPER_PRESETS, "tight")

    def __init__(self, constants: ConstantsLike = "practical") -> None:
        self.constants = resolve(constants, tight=True)
        if self.constants != Constants.preset(self.constants.formulas):
            self.guarantee = "heuristic"

    def plan(self) -> Plan:
        """Eliminate until every task has one arm left."""
        if self.problem.num_arms == 1:
            return
        geometry = geometry_of(self.problem.arms)
        for phase in itertools.count(1):
            logarithm = schedules.rage_log(self.constants, self.problem, phase)
            drop = partial(self._drop_by_width, geometry, logarithm) if self.constants.formulas == "tight" else None
            yield from elimination.eliminate(self, self.constants, geometry, phase, logarithm, drop)
            if not elimination.end_phase(self):
                return

    def _drop_by_width(self, geometry: Geometry, logarithm: float, tasks: Array, means: Array, inverse: Array) -> None:
        """Drop an arm that another beats by the width of that pair's own confidence interval."""
        for row, task in enumerate(tasks):
            active = np.flatnonzero(self.active_arms[task])
            for block in blocks(len(active), geometry.entries):
                arms = active[block]
                widths = np.sqrt(2 * logarithm * geometry.variances(inverse[row, None], arms))
                self.active_arms[task, arms] = (means[row] - means[row, arms, None] < widths).all(axis=1)
        leaders = means.argmax(axis=1)
        regrets = (
            means - means.max(axis=1, keepdims=True) + np.sqrt(2 * logarithm * geometry.variances(inverse, leaders))
        )
        close = np.where(self.active_arms[tasks], regrets, 0).max(axis=1) <= self.epsilon
        self.settle(tasks[close], leaders[close])

    def schedule(self, problem: Problem) -> dict[str, Any]:
        """The sizes that are known before any pull: those of phase 1."""
        active = np.ones((1, problem.num_arms), dtype=bool)
        logarithm = schedules.rage_log(self.constants, problem, 1)
        pulls = int(elimination.plan_pulls(self.constants, geometry_of(problem.arms), active, 1, logarithm).sum())
        return {"N_1": pulls, "pulls": problem.num_tasks * pulls}
