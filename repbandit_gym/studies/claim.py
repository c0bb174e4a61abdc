"""What a study has proven, as a label and in words."""

import decimal
import math
from typing import NamedTuple

from ..interface.goals import goal_of
from ..interface.guarantees import PROVEN, UNFINISHED, VOID, Proof, every_assumption, in_words, weaker
from ..util import checks
from .definition import Definition
from .records import Progress, Refutation

# How to name an assumption that the data has refuted. A stated value goes by its argument's name.
_NAMES = {"gaussian": "Gaussian noise", "one level": "one noise level for all"}
# A bound on the mean adds up evidence from all tasks, so it needs this besides what a proof of each task needs.
_INDEPENDENT_TASKS = "the tasks' measurements are independent of one another"
_SHOWN_DIGITS = 3  # The significant digits of a bound in a sentence.


class Mishaps(NamedTuple):
    """The numbers of failed measurements, of abandoned pulls, and of corrected results."""

    failures: int
    abandoned: int
    corrected: int


def promise_in_short(definition: Definition, proof: Proof) -> str:
    """What can be relied on, in one sentence."""
    if proof.guarantee == VOID:
        return "Nothing is proven, since the data has refuted an assumption."
    if proof.guarantee not in (PROVEN, UNFINISHED):
        return "Nothing is proven."
    goal = goal_of(definition.goal)
    allowed = definition.epsilon
    if not goal.is_by_task and proof.guarantee != PROVEN:
        if proof.regret_bound is None or math.isinf(proof.regret_bound):
            return "Nothing is proven: there is no finite bound on the mean regret."
        allowed = rounded_up(proof.regret_bound)
    return f"With probability {1 - definition.delta:.12g}, {goal.promise(allowed)}.{_left_out(definition)}"


def _left_out(definition: Definition) -> str:
    """A sentence on the unavailable cells, once a change may have retired some, or else nothing."""
    if not (definition.restarts and definition.unavailable):
        return ""
    return f" That leaves out {checks.counted(len(definition.unavailable), 'unavailable or retired cell')}."


def proof_so_far(definition: Definition, progress: Progress, refutations: list[Refutation]) -> Proof:
    """The agent's proof, less what the study itself has refuted.

    An open study that certifies task by task is not called unfinished, since its promise is only about those tasks.
    """
    if refutations or progress.guarantee not in (PROVEN, UNFINISHED):
        return Proof(progress.guarantee, progress.certified).voided()
    bound = progress.regret_bound
    if bound is None:  # An earlier release stored none.
        bound = definition.epsilon if progress.certified.all() else math.inf
    guarantee = progress.guarantee
    if not goal_of(definition.goal).is_by_task:
        guarantee = PROVEN if bound <= definition.epsilon else UNFINISHED
    elif progress.done and not progress.certified.all():
        guarantee = weaker(guarantee, UNFINISHED)
    return Proof(guarantee, progress.certified, regret_bound=bound)


def claim_in_words(definition: Definition, progress: Progress, refutations: list[Refutation], mishaps: Mishaps) -> str:
    """The study's promise with all that it assumes, and what the data has refuted.

    Args:
        definition: The study's arguments.
        progress: What its agent last reported.
        refutations: What the study itself has found false.
        mishaps: What has gone wrong on the way.
    """
    proof = proof_so_far(definition, progress, refutations)
    describe = _claim_by_task if goal_of(definition.goal).is_by_task else _claim_on_average
    sentences = describe(definition, progress, proof, mishaps)

    evidence = dict.fromkeys(progress.refuted, "") | {found.claim: f" ({found.evidence})" for found in refutations}
    if evidence:
        refuted = [_NAMES.get(claim, claim) + detail for claim, detail in evidence.items()]
        sentences.append(f"The data refuted {' and '.join(refuted)}.")
    if proof.guarantee == VOID and "fresh pulls" in progress.assumes:
        sentences.append("The agent takes every pull for a fresh draw. For a proof, use one that supports items.")
    if proof.guarantee == VOID and "gaussian" in evidence and definition.reward_range is None:
        sentences.append("For a proof on results that are often equal, start a study with a reward_range.")
    return " ".join(sentences)


def _claim_by_task(definition: Definition, progress: Progress, proof: Proof, mishaps: Mishaps) -> list[str]:
    """The sentences for a goal that every task must meet."""
    if proof.guarantee not in (PROVEN, UNFINISHED):
        return ["No answer is proven."]
    sentences = [_promise(definition, progress, mishaps, definition.epsilon)]
    if proof.guarantee == UNFINISHED:
        unproven = checks.counted(int((~proof.certified).sum()), "task")
        sentences.append(f"The study ended with {unproven} unproven.")
    return sentences


def _claim_on_average(definition: Definition, progress: Progress, proof: Proof, mishaps: Mishaps) -> list[str]:
    """The sentences for the goal mean-regret. They promise what is proven now, which may be less than the goal."""
    goal = f"The goal of a mean regret of at most {definition.epsilon:g}"
    if proof.regret_bound is None:
        return [f"{goal} is not proven, and neither is any answer."]
    outcome = "was not proven before the study ended" if progress.done else "is not proven yet"
    if math.isinf(proof.regret_bound):
        return [f"{goal} {outcome}, and there is no finite bound."]
    shown = rounded_up(proof.regret_bound)
    if proof.guarantee == PROVEN:
        outcome = "is proven"
        shown = min(shown, definition.epsilon)
    return [f"{goal} {outcome}.", _promise(definition, progress, mishaps, shown)]


def rounded_up(bound: float) -> float:
    """A bound with few digits. It is never rounded down, which would promise more than is proven.

    Example:
        >>> rounded_up(0.020004), rounded_up(0.02)
        (0.0201, 0.02)
    """
    upwards = decimal.Context(prec=_SHOWN_DIGITS, rounding=decimal.ROUND_CEILING)
    return float(upwards.create_decimal(str(bound)))


def _promise(definition: Definition, progress: Progress, mishaps: Mishaps, allowed: float) -> str:
    """The goal's promise for a regret of at most `allowed`, with all that it assumes."""
    problem = definition.problem()
    declared = set(progress.assumes)
    if "noise_std" in progress.refuted and "one level" not in progress.refuted:
        declared |= {"gaussian", "one level"}  # Format 1 did not store what the new start assumed.
    names = every_assumption(declared, problem, progress.refuted)
    if definition.features is None and "linear" in names:  # Any means are linear in one-hot arms.
        names.remove("linear")
    clauses = [in_words(name, problem, definition.reward_range) for name in names]
    clauses.insert(1, f"failures are independent of the values that they hide ({mishaps.failures:,} so far)")
    if mishaps.abandoned:
        clauses.insert(2, f"so are the pulls that were abandoned ({mishaps.abandoned:,} so far)")
    if mishaps.corrected:
        clauses.append(
            f"every wrong entry has been corrected, not only those that look odd ({mishaps.corrected:,} so far)"
        )
    if definition.restarts:
        clauses.append(
            f"no change that made the proof start again was made for its answers ({definition.restarts:,} so far)"
        )
    if not problem.goal.is_by_task:
        clauses.append(_INDEPENDENT_TASKS)
    promise = problem.goal.promise(allowed)
    conditions = f"{', '.join(clauses[:-1])}, and {clauses[-1]}"
    return f"With probability {1 - definition.delta:.12g}, {promise}, if {conditions}.{_left_out(definition)}"
