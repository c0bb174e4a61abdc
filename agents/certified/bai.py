"""CertifiedRepBAI. Its steps and their proof are in docs/proofs/best-arms.md."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Self

import numpy as np

from repbandit_gym.interface.abilities import History, PastBatch
from repbandit_gym.interface.batches import Batch, Tally
from repbandit_gym.interface.goals import Overall
from repbandit_gym.interface.margin_goals import Versus
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.interface.registry import ANY_PAIRS, GOALS_WITH_TERMS, check_methods, make_agent
from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array
from repbandit_gym.util.errors import InputError
from repbandit_gym.util.totals import Totals

from ..bayes.bai import BayesRepBAI
from ..common.base import BAIAgent
from ..common.comparisons import Question
from ..common.geometry import Independent, geometry_of
from ..common.item_rewards import ItemRewards, without_item_effects
from ..common.precision import warn_unseparated
from ..common.resumable import part, prefixed, stage_pulls_as_state, stage_pulls_in
from .certificate.assumptions import Assumptions, Refuted
from .certificate.draw_betting import DrawBetting
from .certificate.item_betting import ItemBetting
from .certificate.loop import certify
from .certificate.mean_regret import MeanRegretCertificate
from .certificate.numerics import UNBOUNDED
from .certificate.overall import OverallCertificate
from .certificate.per_task import PerTaskCertificate
from .certificate.records import Record, joined, renumbered
from .certificate.sampled_items import SampledItemBetting
from .histories import history_of_group
from .planner.allocators import DrawAllocator, ItemAllocator
from .planner.bounded import BoundedPlanner
from .planner.draws import DrawPlanner
from .planner.guide import Guide
from .planner.mean_regret import MeanRegretPlanner
from .planner.overall import OverallOnDraws, OverallOnItems, OverallOnSampledItems, OverallPlanner
from .planner.paired import ItemPlanner
from .planner.per_task import PerTaskPlanner
from .planner.proposal import Proposal
from .planner.settings import SETTINGS
from .planner.shared_draws import SharingPlanner
from .refutations import guarantee_after, leaves_a_proof, warn_of, with_restarts
from .sharing import Rank, assumptions_on, check_rank, declared_assumptions, obstacle_to_sharing
from .stored import upgraded


class CertifiedRepBAI(BAIAgent):
    """Certify the shared subspace from the data, then bet against each rival arm until it is beaten.

    The guarantee is proven for Gaussian noise of one level, known or not, when the stated rank holds. With
    `share=False` it needs no rank, and a known level may be any variance proxy. With a `reward_range` it works on each
    task alone, and is proven for any rewards in that range. With `rank="auto"` it is heuristic. On items it bets on
    paired differences, and never grades an item twice. Under the goal "mean-regret" it needs no rank either: a learned
    prior steers its bets, and `regret_bound` says what they have proven.

    Args:
        share: False works on each task alone, by the same rule.
        rank: The rank to trust, or "auto" to take it from the data. By default the problem's.
        proposer: Under "mean-regret", the agent that proposes the answers, or its name. By default BayesRepBAI.
        proposer_pulls: Its budget. By default it has a quarter of the problem's.

    Attributes:
        claims: What the problem says of its rewards, less what has been refuted.
        refuted: The names of the assumptions that the data has refuted.
    """

    guarantee = "proven"
    goals = (*ANY_PAIRS, *GOALS_WITH_TERMS)
    needs_noise_std = False
    supports_items = True
    supports_samples = True
    supports_prices = True
    keeps_scatter = True
    takes_cut_batch = True  # To test the assumptions on it.

    _certificate: PerTaskCertificate | MeanRegretCertificate | OverallCertificate
    _planner: PerTaskPlanner | MeanRegretPlanner | OverallPlanner
    _shared_rank: Rank = None
    _guide: Guide | None = None
    _earlier: Totals | None = None
    _saved: Mapping[str, Array] | None = None  # While `resume` starts the plan, the state to go on from.
    _history = History()  # While `settle_again` runs, what it was given.

    def __init__(
        self, share: bool = True, rank: Rank = None, proposer: Any = None, proposer_pulls: int | None = None
    ) -> None:
        self.proposer = make_agent(proposer) if isinstance(proposer, str) else proposer and check_methods(proposer)
        self.proposer_pulls = None if proposer_pulls is None else checks.whole("proposer_pulls", proposer_pulls)
        self.share = checks.flag("share", share)
        self.rank = check_rank(rank)
        self.assumes = declared_assumptions(self.setting, self.share)
        self.refuted: list[str] = []
        if self.share and self.rank == "auto":
            self.guarantee = "heuristic"

    def assumes_on(self, problem: Problem) -> set[str]:
        """What the proof needs on this problem, after any refutations of the last run."""
        return assumptions_on(problem, self.share, self.rank, self.refuted)

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose answer is proven, also when the run was cut short."""
        certified = np.zeros(self.problem.num_tasks, dtype=bool)
        if not leaves_a_proof(self.refuted):
            return certified
        if not self.groups:
            return self._certificate.certified()
        for group in self.groups.members:
            certified[group.tasks] = group.agent.certified
        return certified

    @property
    def decided(self) -> Array:
        """(M, n) under "versus", the arms whose side of the answer is proven, also in a task that is still open."""
        decided = np.zeros(self.problem.available.shape, dtype=bool)
        for group in self.groups.members if self.groups else ():
            decided[group.cells] = group.agent.decided
        if (
            not self.groups
            and isinstance(self.problem.goal, Versus)
            and isinstance(self._certificate, PerTaskCertificate)
        ):
            decided = self._certificate.decided() & self.problem.available
            decided &= self.recommend() == self._certificate.betting.wealth.leaders
        return decided & leaves_a_proof(self.refuted)

    @property
    def regret_bound(self) -> float | None:
        """Under "mean-regret", the proven bound on the mean regret of `recommend()`. Otherwise None."""
        if not (hasattr(self, "question") and self.question.is_for_the_mean and leaves_a_proof(self.refuted)):
            return None
        if self._guide:
            return self._certificate.regret_bound
        # A certified task loses at most epsilon, and any other at most the range.
        open_share = 1 - self.certified.mean()
        largest = self.claims.span * self.unit if self.claims.bounded else np.inf
        return self.problem.epsilon + (open_share * max(largest - self.problem.epsilon, 0) if open_share else 0)

    def best_guess(self) -> Array:
        """Each task's proven answer, or else the planner's guess, or else its best arm by least squares."""
        answers = self._planner.best_guess()
        if answers is None:
            answers = super().best_guess()
        certified = self._certificate.certified()
        answers[certified] = self._certificate.betting.wealth.leaders[certified]
        return answers

    # The run.

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything and start on `problem`."""
        super().reset(without_item_effects(problem), rng)

    def clear(self, problem: Problem) -> None:
        super().clear(problem)
        self.data.earlier = self._earlier
        self.claims = Assumptions(problem)
        self.refuted = []
        if not self.question.is_for_the_mean and (self.proposer or self.proposer_pulls):
            raise InputError('a proposer serves only the goal "mean-regret" among arms; set `goal`, or leave it out')
        if (
            problem.goal.as_sets.has_threshold
            and problem.paired
            and not (problem.reward_range or problem.num_items is not None)
        ):
            raise InputError(
                "on endless items, an item's effect does not cancel against a threshold; give a `reward_range`"
            )
        self._guide = None
        if self._bets_on_the_mean(problem):
            self._guide = Guide(problem, self.share, self.data, np.random.default_rng(0))
        self._to_settle = deque[PastBatch]()

    def _bets_on_the_mean(self, problem: Problem) -> bool:
        """Choose between Lemma 11 and a proof for every task, which implies it. A study keeps what it began with."""
        if not _can_bound_the_mean(problem) or self.whole_problem:  # Only a proof for every task is split into groups.
            return False
        if problem.max_items is not None:  # Lemma 11's planner takes items to be a pool, or endless.
            return False
        if self._saved is not None:
            return "regret.attempt" in self._saved
        if self._history.batches:
            return any("attempt" in past.stakes for past in self._history.batches) or not problem.epsilon
        # With few tasks a union over them costs little, and Lemma 11 would need a large stake against every rival.
        is_cheaper = problem.num_tasks > SETTINGS.few_tasks
        return is_cheaper or problem.is_limited or bool(self.proposer or self.proposer_pulls)

    def plan(self) -> Plan:
        """`_certify`, begun anew without any assumption that the data refutes."""
        return with_restarts(self._certify, self._start_again)

    def _certify(self) -> Plan:
        """Build a certificate and its planner, and run the loop that joins them."""
        self.active_arms[:] = self.problem.eligible
        if "theta_bound" in self._history.refuted:  # With more tasks, the same data might not refute it again.
            self.claims.norm_bound = UNBOUNDED
        if isinstance(self.problem.goal, Overall):
            self._certificate, self._planner = self._build_overall(self.problem.goal.shares(self.problem.num_tasks))
        elif self._guide:
            self._certificate, self._planner = self._build_for_the_mean(self._guide)
        else:
            self._certificate, self._planner = self._build_per_task()
        if self._saved is not None:
            self._certificate.restore(self._saved)
            self._planner.restore(self._saved)

        yield from certify(self._certificate, self._planner, self._past_batches())

        certified = self._certificate.certified()
        unseparated = ~certified & self._planner.given_up
        final = np.flatnonzero(certified | unseparated)
        self.settle(final, self._certificate.betting.wealth.leaders[final])
        if unseparated.any():
            warn_unseparated(self, int(unseparated.sum()))

    def _past_batches(self) -> Iterator[PastBatch]:
        """Hand out the batches that a changed study has still to settle again."""
        while self._to_settle:
            self._drop_again(self._to_settle[0].refuted)
            yield self._to_settle.popleft()
        self._drop_again(self._history.refuted)

    def _drop_again(self, refuted: Collection[str]) -> None:
        """Start a new certificate where the past did, even if today's problem would put the tests' limits elsewhere."""
        if self.claims.drop(refuted):
            raise Refuted(next(iter(refuted)), "the data refuted it before the study was changed")

    def _build_per_task(self) -> tuple[PerTaskCertificate, PerTaskPlanner]:
        """Choose the betting and the planner for a proof of every task."""
        if self.problem.paired:
            on_items = PerTaskCertificate(ItemBetting(self.claims, self.data))
            return on_items, ItemPlanner(on_items, self.data, self.end_phase, self.share)
        geometry = geometry_of(self.guessing_arms())
        rank = self._rank_to_share(geometry.size)
        if self._saved is not None:
            rank = self._saved["rank"].item() or None
        if any(len(past.stakes.get("tasks", ())) for past in self._to_settle):
            rank = None  # Sharing would need a part of the delta that those bets have had.
        self._shared_rank = rank
        on_draws = PerTaskCertificate(DrawBetting(self.claims, geometry, rank, self.data))
        planner_class = SharingPlanner if rank else BoundedPlanner if self.claims.bounded else DrawPlanner
        return on_draws, planner_class(on_draws, self.data, self._end_phase_with_basis, self.rng)

    def _build_overall(self, shares: Array) -> tuple[OverallCertificate, OverallPlanner]:
        """Choose the betting and the planner for a proof of one arm over all tasks, which have these (M,) weights."""
        betting: Any
        planner_class: Any
        if not self.problem.paired:
            betting = DrawBetting(self.claims, Independent(self.problem.num_arms), None, self.data)
            betting.end_common_stage()
            planner_class = OverallOnDraws
        elif self.claims.bounded:
            betting = SampledItemBetting(self.claims, self.data, shares)
            planner_class = OverallOnSampledItems
        else:
            betting = ItemBetting(self.claims, self.data)
            planner_class = OverallOnItems
        certificate = OverallCertificate(betting, shares)
        return certificate, planner_class(certificate, self.data, self.end_phase, self.rng)

    def _build_for_the_mean(self, guide: Guide) -> tuple[MeanRegretCertificate, MeanRegretPlanner]:
        """Choose the betting and the allocator for a proof of the mean regret."""
        problem = self.problem
        allocator: DrawAllocator | ItemAllocator
        if problem.paired:
            allocator = ItemAllocator(ItemBetting(self.claims, self.data), guide)
        else:
            geometry = geometry_of(self.guessing_arms()) if problem.complete else Independent(problem.num_arms)
            allocator = DrawAllocator(DrawBetting(self.claims, geometry, None, self.data), guide)
            allocator.betting.end_common_stage()
        certificate: MeanRegretCertificate = MeanRegretCertificate(allocator.betting)
        is_named = self.proposer is not None and set(self.refuted) <= {"theta_bound"}  # A new start asks none.
        planner = MeanRegretPlanner(
            certificate, allocator, guide, self._proposal(), self.data, self.end_phase, self.rng, is_named
        )
        return certificate, planner

    def _proposal(self) -> Proposal | None:
        """The first stage of a proof of mean regret, or None where the guide itself proposes the answers."""
        is_a_restart = self._saved is None and (self.data.counts.any() or self._to_settle)
        # On items, a bet needs all rivals to have caught up, so even batches waste nothing.
        if is_a_restart or (self.proposer is None and self.problem.paired):
            return None
        if self.proposer:
            return Proposal(self.proposer, self.problem, self.proposer_pulls, is_binding=True)
        return Proposal(
            BayesRepBAI(self.share, mode="fixed-confidence"), self.problem, self.proposer_pulls, is_binding=False
        )

    def _rank_to_share(self, dim: int) -> Rank:
        """The rank to look for in a span of dimension `dim`; or None, with the reason in the trace."""
        obstacle = obstacle_to_sharing(self.share, self.rank, self.claims, dim)
        if obstacle:
            self.end_phase(sharing=False, fallback=obstacle)
            return None
        return self.rank or self.problem.rank

    def _end_phase_with_basis(self, basis: Array | None = None, **facts: Any) -> None:
        if basis is not None:
            self.basis = basis
        self.end_phase(**facts)
        if facts.get("dependence") and "looks" in self.trace[0]:  # The run shares, whatever stage 1 foresaw.
            self.trace[0] |= {"sharing": True, "dependence": True, "sharing_tasks": facts["sharing_tasks"]}
            self.trace[0].pop("fallback", None)

    def _start_again(self, refutation: Refuted) -> None:
        self._forget_trace()
        self._take_note(refutation)

    def _take_note(self, refutation: Refuted, consequence: str = "") -> None:
        if refutation.assumption not in self.refuted:
            self._note_refuted([refutation.assumption])
            warn_of(refutation, self, consequence)

    def _note_refuted(self, assumptions: list[str]) -> None:
        self.refuted += [assumption for assumption in assumptions if assumption not in self.refuted]
        self.guarantee = guarantee_after(self.guarantee, self.refuted)

    def observe_batch(self, tally: Tally) -> None:
        """Take the answer to `next_batch()`."""
        super().observe_batch(tally)
        while self.claims.harmless_refutations:
            self._take_note(self.claims.harmless_refutations.pop(), "it was not relied on. Correct `theta_bound`")

    # Unavailable arms.

    @property
    def _needs_groups(self) -> bool:
        """False where the run copes with unavailable arms itself."""
        return not (self.problem.paired or self._guide or isinstance(self.problem.goal, Overall))

    def _start_group(self, number: int, problem: Problem, cells: Any) -> Self:
        member = self._copy_for(cells)
        member.share = False
        member._earlier = None if self._earlier is None else self._earlier[cells]
        rng = self.rng.spawn(1)[0]
        if self._saved is None:
            member.settle_again(problem, rng, history_of_group(self._history, self.problem, cells))
        else:
            member.resume(problem, rng, part(self._saved, f"group{number}."))
        return member

    def record(self, batch: Batch, tally: Tally) -> None:
        """Add a batch's rewards to the data, and to that of the guide or of the groups."""
        if self._guide and self.problem.paired:
            self._guide.model.items.add(batch.tasks, ItemRewards.of(tally, self.data.counts[batch.tasks], self.unit))
        super().record(batch, tally)
        self._share_refutations()

    def _share_refutations(self) -> None:
        """Withdraw an assumption about the level that one group of tasks has refuted from all, finished ones too."""
        members = [group.agent for group in self.groups.members] if self.groups else []
        for member in members:
            self._note_refuted(member.refuted)
        for member in members:
            if member.claims.drop(self.refuted):
                member._start()

    # Studies.

    def take_earlier(self, totals: Totals | None) -> None:
        """Replace the earlier observations, which steer the planner and enter no certificate."""
        self._earlier = totals
        if hasattr(self, "data"):
            self.data.earlier = totals
        for group in self.groups.members if self.groups else ():
            group.agent.take_earlier(None if totals is None else totals[group.cells])

    def state(self) -> dict[str, Any]:
        """The data, the assumptions, and the run with its placed batch."""
        state = self.data.state() | stage_pulls_as_state(self.stage_pulls)
        state["refuted"] = np.array(self.refuted, dtype=str)
        if not self.groups:
            state |= prefixed("claims.", self.claims.state()) | {"rank": self._shared_rank or 0}
            return state | self._certificate.state() | self._planner.state()
        for number, group in enumerate(self.groups.members):
            state |= prefixed(f"group{number}.", group.agent.state())
        return state

    def stakes(self) -> Record | None:
        """The leaders and stakes of the batch that is out, or None if they lean on a learned subspace."""
        if not self.groups:
            return self._planner.record()
        return joined(renumbered(group.agent.stakes(), group.tasks, group.arms) for group in self.groups.waiting)

    def takes_stakes(self, problem: Problem, stakes: Record) -> bool:
        """False where a change has turned a proof of the mean regret into one of each task, or the reverse."""
        if "attempt" in stakes:
            return _can_bound_the_mean(problem)
        return problem.epsilon > 0 or not _can_bound_the_mean(problem)

    def settle_again(self, problem: Problem, rng: np.random.Generator, history: History) -> None:
        """As `reset`, but go on from these batches. docs/proofs/changes.md says why their bets stay fair."""
        self._history = history
        try:
            self.reset(problem, rng)
            for past in history.batches:
                if self.groups:  # Each has settled its own part already.
                    self.data.add(past.told, past.tally, self.scatter_of(past.tally))
                elif past.tally.total:
                    self.observe_batch(past.tally)
        finally:
            self._history = History()

    def resume(self, problem: Problem, rng: np.random.Generator, state: Mapping[str, Array]) -> None:
        """As `reset`, but to where the agent waited for the same batch when it gave `state`."""
        self._saved = upgraded(state)
        try:
            self.reset(problem, rng)
        finally:
            self._saved = None

    def _new_plan(self) -> Plan:
        if self._saved is not None:
            self.data.restore(self._saved)
            self.stage_pulls = stage_pulls_in(self._saved)
            self._note_refuted(self._saved["refuted"].tolist())
            if self.problem.complete or not self._needs_groups:
                self.claims.restore(self._saved, "claims.")
        self._note_refuted(list(self._history.refuted))
        if self.problem.complete or not self._needs_groups:
            self._to_settle.extend(self._history.batches)
            return self.plan()
        self._rank_to_share(self.problem.dim)  # For the trace.
        plan = super()._new_plan()
        self._share_refutations()
        return plan


def _can_bound_the_mean(problem: Problem) -> bool:
    """Whether bets on the mean regret can end. One of 0 needs every task's own proof, unless a budget ends the run."""
    return Question(problem).is_for_the_mean and (problem.epsilon > 0 or problem.is_limited)
