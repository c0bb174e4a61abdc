"""CertifiedRepBPI. The steps and their proof are in docs/certified.md."""

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.contexts import Features
from ..common.contextual import BPIAgent
from .base import CertifiedAgent
from .certificate.bpi import BPICertificate
from .planner.bpi import BPIPlanner


class CertifiedRepBPI(CertifiedAgent, BPIAgent):
    """Certify the shared subspace from the data, then explore each task until its regret is bounded.

    The guarantee is proven for Gaussian noise when the stated rank holds, and with `share=False` for any rank. With
    an unknown level or a `reward_range` it works on each task alone, and is proven too. `rank="auto"` is heuristic.

    Args:
        share: False works on each task alone, by the same rule.
        rank: The rank to trust, or "auto" to take it from the data. By default the problem's.
    """

    def certify(self) -> Plan:
        """Stage 1 advances all tasks in the full dimension. In stage 2, each open task is on one track."""
        problem = self.problem
        self._certificate = BPICertificate(self.claims, self.rank_to_share(problem, Features.whitened(problem)[0].size))
        self._planner = planner = BPIPlanner(self._certificate, self.contexts, self.rng)
        self.policies, self.settled = self._certificate.policies, self._certificate.certified
        if self._certificate.rank:
            yield from self._learn_subspace()
        while len(tasks := np.flatnonzero(~self.settled)):
            sharing = planner.sharing[tasks]
            yield from self._round(tasks[~sharing], tasks[sharing])
            planner.choose_tracks(tasks[sharing])
            self.end_phase(open_tasks=int((~self.settled).sum()), sharing_tasks=int(sharing.sum()))

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose answer is proven, also when the run was cut short."""
        return self.settled & self.can_certify

    def _learn_subspace(self) -> Plan:
        certificate, tasks = self._certificate, np.arange(self.problem.num_tasks)
        while True:
            yield from self._round(tasks, tasks[:0])
            subspace = certificate.look(self.rng)
            if subspace and not subspace.refuted and not self.settled.all():
                self.basis = certificate.learned_basis()
            if not self._planner.wants_another_look(subspace):
                break
        certificate.end_common_stage()
        self.trace_subspace(subspace, certificate.looks, int(self._planner.sharing.sum()))

    def _round(self, alone: Array, sharing: Array) -> Plan:
        """Advance tasks on their tracks, and bound the regrets of those that may be done."""
        yield from self._certificate.explore(self, alone, sharing)
        for shared, tasks in ((False, alone), (True, sharing)):
            tasks = tasks[~self.settled[tasks]]
            for block in blocks(len(tasks), self.problem.num_contexts + self.problem.dim**2):
                self._certificate.propose(self._planner.promising(tasks[block], shared), shared)
