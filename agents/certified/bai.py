"""CertifiedRepBAI. The steps and their proof are in docs/certified.md."""

from typing import Any, cast

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.batches import Batch, Pulls, Tally
from repbandit_gym.interface.guarantees import VOID
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import without_rounding

from ..common.geometry import geometry_of
from ..common.precision import MAX_PHASES, warn_unseparated
from ..common.resumable import ResumableAgent
from .base import CertifiedAgent
from .certificate.bai import BAICertificate
from .certificate.claims import Refuted
from .certificate.residuals import Residuals
from .certificate.rules import stall_if_cut
from .planner.bai import BAIPlanner
from .planner.bounded import BoundedPlanner
from .stored import upgraded

_MOST_EARLIER = 30  # The pulls that a cell's earlier observations count as for the planner, since they may be biased.


class CertifiedRepBAI(CertifiedAgent, ResumableAgent):
    """Certify the shared subspace from the data, then bet against each rival arm until it is beaten.

    The guarantee is proven for Gaussian noise of one level, known or not, when the stated rank holds. With
    `share=False` it needs no rank, and a known level may be any variance proxy. With a `reward_range` it works on each
    task alone, and is proven for any rewards in that range. With `rank="auto"` it is heuristic.

    Args:
        share: False works on each task alone, by the same rule.
        rank: The rank to trust, or "auto" to take it from the data. By default the problem's.
    """

    def certify(self) -> Plan:
        """Stage 1 pulls all tasks alike. Stage 2 pulls each open task for its own rivals.

        Where the run stands is read from the certificate, so a stored one goes on from its placed batch.
        """
        problem, geometry, saved = self.problem, geometry_of(self.guessing_arms()), self.saved
        rank = self.rank_to_share(problem, geometry.size)
        if saved is not None:
            rank = saved["rank"].item() or None
        self._certificate = certificate = BAICertificate(self.claims, geometry, rank)
        self._known = self.known(most=_MOST_EARLIER)
        planner_class = BoundedPlanner if self.claims.bounded else BAIPlanner
        self._planner: BAIPlanner = planner_class(certificate, self._known, self.rng)
        self.active_arms[:] = True
        if saved is not None:
            certificate.restore(saved, "certificate.")
            self._planner.restore(saved, "planner.")
            self._close(np.arange(problem.num_tasks))
        elif problem.num_arms > 1:
            certificate.place(np.arange(problem.num_tasks), "common", None, None)
        if len(certificate.bet.tasks):
            yield from self._pull_placed()
        if certificate.in_common_stage and problem.num_arms > 1:
            if certificate.rank:
                yield from self._learn_subspace()
            certificate.end_common_stage()
        while len(tasks := self.open_tasks()):
            yield from self._beat_rivals(tasks)

    def state(self) -> dict[str, Any]:
        """The data, the claims, the certificate with its placed batch, and the planner's designs."""
        state = super().state() | {"refuted": np.array(self.refuted, dtype=str)}
        if not self.groups:
            state["rank"] = self._certificate.rank or 0
            for name, piece in (
                ("claims", self.claims),
                ("certificate", self._certificate),
                ("planner", self._planner),
            ):
                state |= {f"{name}.{key}": value for key, value in piece.state().items()}
        return state

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose answer is proven, also when the run was cut short."""
        if not self.groups:
            return self._certificate.certified() & self.can_certify
        certified = np.zeros(self.problem.num_tasks, dtype=bool)
        for tasks, _, member in self.groups.members:
            certified[tasks] = cast(CertifiedRepBAI, member).certified
        return certified & self.can_certify

    def record(self, batch: Batch, tally: Tally) -> None:
        """A claim about the level that one group of tasks has refuted is withdrawn from all, finished ones too."""
        super().record(batch, tally)
        for group in self.groups.members if self.groups else ():
            member = cast(CertifiedRepBAI, group.agent)
            if member.claims.drop(self.refuted):
                member._start()

    def _new_plan(self) -> Plan:
        self.load_data()
        if self.saved is not None:
            self.saved = upgraded(self.saved)
            self.refuted = self.saved["refuted"].tolist()
            if not self.can_certify and self.guarantee == "proven":
                self.guarantee = VOID
            if self.problem.complete:
                self.claims.restore(self.saved, "claims.")
        if not self.problem.complete:
            self.rank_to_share(self.problem, self.problem.dim)  # For the trace.
        return super()._new_plan()

    def _learn_subspace(self) -> Plan:
        certificate, planner = self._certificate, self._planner
        while len(tasks := certificate.behind()) or planner.wants_another_look(subspace := certificate.look()):
            tasks = tasks if len(tasks) else np.arange(self.problem.num_tasks)
            tasks = tasks[next(blocks(len(tasks), self.problem.num_arms))]
            certificate.place(tasks, "common", None, planner.estimate_leads(tasks, certificate.geometry).stakes)
            yield from self._pull_placed()
        self.basis = certificate.learned_basis()
        self.trace_subspace(subspace, certificate.looks, int(planner.sharing.sum()))

    def _beat_rivals(self, tasks: Array) -> Plan:
        """One batch for each of the open `tasks`."""
        certificate, sharing = self._certificate, self._planner.sharing[tasks]
        for stage, group in (("shared", tasks[sharing]), ("alone", tasks[~sharing])):
            geometry = certificate.projection.geometry if stage == "shared" and len(group) else certificate.geometry
            squared = self.claims.bounded and not geometry.independent
            for block in blocks(len(group), geometry.entries + squared * self.problem.num_arms**2):
                self._planner.place_batch(group[block], geometry, stage)
                self._close(group[block])
                if len(certificate.bet.tasks):
                    yield from self._pull_placed()
        if len(hopeless := tasks[self.counts[tasks].sum(axis=1) > 4.0**MAX_PHASES]):
            self.settle(hopeless, certificate.accounts.leaders[hopeless])
            warn_unseparated(self, len(hopeless))
        self.end_phase(
            arms_left=certificate.accounts.rivals(slice(None)).sum(axis=1) + 1,
            open_tasks=len(self.open_tasks()),
            sharing_tasks=int(sharing.sum()),
        )

    def _pull_placed(self) -> Plan:
        """Make the pulls of the batch whose stakes are fixed, test the problem's claims, and only then settle."""
        certificate = self._certificate
        tasks = certificate.bet.tasks
        batch = Pulls(certificate.pulls, tasks, certificate.bet.stage)
        counts_before = self.counts[tasks]
        scatter_before = self.scatter[tasks]
        tally = yield batch
        self._known[tasks] = self.known(tasks, _MOST_EARLIER)
        self.claims.test_range(tally, self.scatter_of(tally))
        if not self.claims.bounded:
            self.claims.test_noise(self._residuals(tasks, tally, counts_before, scatter_before))
        self._test_norm(tasks)
        yield from stall_if_cut(batch, tally)
        shape = batch.counts.shape
        certificate.settle(tally.table(shape) / self.unit, tally.table(shape, self.scatter_of(tally)))
        self._close(tasks)

    def _residuals(self, tasks: Array, tally: Tally, counts_before: Array, scatter_before: Array) -> Residuals:
        """What a batch, which is already in the data, shows of the noise in each cell."""
        counts = self.counts[tasks]
        pairs = np.maximum(counts - counts_before - 1, 0)
        reward_squares = self.sums[tasks] ** 2 / np.maximum(counts, 1)
        return Residuals(
            tasks,
            squares=without_rounding(self.scatter[tasks] - scatter_before, reward_squares),
            freedom=np.maximum(counts - 1, 0) - np.maximum(counts_before - 1, 0),
            repeats=tally.table(counts.shape, tally.count_repeats()),
            pairs=pairs,
            fresh_squares=self.scatter_of(tally).sum(),
            fresh_freedom=pairs.sum(),
            proxy_freedom=tally.total,
        )

    def _test_norm(self, tasks: Array) -> None:
        """Only sharing leans on the bound on theta, so without it the run goes on when that is refuted."""
        levels = np.sqrt(self.claims.usable_variances(tasks)) if self.claims.unknown_noise else 1.0
        try:
            self.claims.test_norm_by_cells(self.counts[tasks], self.sums[tasks], self.scatter[tasks], levels)
        except Refuted as refutation:
            if self._certificate.rank:
                raise
            self.report(refutation, "it was not relied on. Correct `theta_bound`")

    def _close(self, tasks: Array) -> None:
        done = tasks[self._certificate.certified(tasks)]
        self.settle(done, self._certificate.accounts.leaders[done])

    def best_guess(self) -> Array:
        """Each task's proven answer, or else its leader, or during stage 1 its best arm by all its data."""
        in_stage_two = self.stage_pulls.keys() - {"common"} and not self.refuted
        return self._certificate.accounts.leaders.copy() if in_stage_two else super().best_guess()
