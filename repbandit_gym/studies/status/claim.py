"""What a study has proven, as a label and in words."""

import decimal
import math
from typing import NamedTuple

from ...interface.guarantees import PROVEN, UNFINISHED, VOID, Proof, every_assumption, in_words, weaker
from ...util import checks
from ...util.checks import Array
from ..definition import Definition
from ..records import Progress, Refutation

# How to name an assumption that the data has refuted. A stated value goes by its argument's name.
_NAMES = {"gaussian": "Gaussian noise", "one level": "one noise level for all", "linear": "linear means"}
# A bound on the mean adds up evidence from all tasks, so it needs this besides what a proof of each task needs.
_INDEPENDENT_TASKS = "the tasks' measurements are independent of one another"
_SHOWN_DIGITS = 3  # The significant digits of a bound in a sentence.


class Mishaps(NamedTuple):
    """What has gone wrong on the way.

    Attributes:
        failures: The measurements that have failed.
        killed: The pulls that were being measured when their process died.
        abandoned: The pulls that the user has given up.
        scored: The pulls that failed, and were given a score for that.
        corrected: The results that were corrected or withdrawn.
        updates: The updates of anything but the budget.
        lost: (M, n) each cell's results on items that are still lost.
        lacks_a_check: Whether the study has ended without the check of linearity that was due.
    """

    failures: int
    killed: int
    abandoned: int
    scored: int
    corrected: int
    updates: int
    lost: Array
    lacks_a_check: bool


def promise_in_short(definition: Definition, progress: Progress, proof: Proof, mishaps: Mishaps) -> str:
    """What can be relied on, in one sentence, and then what stands in the way of more."""
    return " ".join([_short_promise(definition, progress, proof), *_obstacles(definition, progress, proof, mishaps)])


def _short_promise(definition: Definition, progress: Progress, proof: Proof) -> str:
    if proof.guarantee == VOID and definition.error_bound < 1 and "fresh pulls" not in progress.assumes:
        return "Nothing is proven, since the data has refuted an assumption."
    if proof.guarantee not in (PROVEN, UNFINISHED):
        return "Nothing is proven."
    goal = definition.question
    allowed = definition.epsilon
    if not goal.is_by_task and proof.guarantee != PROVEN:
        if proof.regret_bound is None or math.isinf(proof.regret_bound):
            return "Nothing is proven: there is no finite bound on the mean regret."
        allowed = rounded_up(proof.regret_bound)
    linear = ", if the means are linear in the features" if definition.leans_on_features else ""
    return f"With probability {1 - definition.error_bound:.12g}, {_in_words(definition, allowed)}{linear}."


def _in_words(definition: Definition, allowed: float) -> str:
    """Give the goal's promise, and say which items it is about."""
    promise = definition.question.promise(allowed)
    if definition.baseline is not None:
        promise = promise.replace("the baseline", f"the baseline {definition.arms[definition.baseline]!r}", 1)
    if definition.order is None or definition.order.sizes is None:
        return promise
    sizes = definition.order.sizes
    questions = checks.counted(sizes.sum() if isinstance(definition.items, dict) else sizes[0], "question")
    if definition.sample:
        each = ", if each task's sample is independent of the others" if definition.goal == "overall" else ""
        return f"{promise}, in the population that the {questions} were sampled from{each}"
    return f"{promise}, on these {questions}"


def _obstacles(definition: Definition, progress: Progress, proof: Proof, mishaps: Mishaps) -> list[str]:
    """Sentences on new starts, on the cells that are left out or failing, and on lost results that block the proof."""
    sentences = []
    has_a_proof = proof.guarantee in (PROVEN, UNFINISHED)
    if definition.restarts and progress.guarantee in (PROVEN, UNFINISHED):
        sentences.append(
            f"The proof has had {definition.restarts + 1:,} starts, and each may err with probability "
            f"{definition.delta:g}."
        )
    if has_a_proof and definition.unavailable and (mishaps.updates or definition.restarts):
        sentences.append(
            f"That leaves out {checks.counted(len(definition.unavailable), 'unavailable or retired cell')}."
        )
    left_out = dict.fromkeys(repr(definition.arms[arm]) for _, arm in definition.unavailable)
    if definition.goal == "overall" and left_out:
        sentences.append(f"Some task lacks {checks.listing(left_out)}, which therefore took no part.")
    if definition.failing:
        cells = checks.listing(
            f"{definition.arms[arm]!r} in {definition.tasks[task]!r}" for task, arm in definition.failing
        )
        stays = " It stays a rival, so its task is not certified." if has_a_proof else ""
        cure = "Run again with budget left to retry it, or retire it with `update`."
        sentences.append(f"The latest calls have failed for {cells}.{stays} {cure}")
    blocking = int(mishaps.lost[~proof.certified].sum())
    if blocking and proof.guarantee == UNFINISHED and progress.done and not progress.truncated:
        or_epsilon = ", or raise epsilon" if definition.reward_range else ""
        sentences.append(
            f"The proof is blocked by {checks.counted(blocking, 'lost result')} on items. Give them results with "
            f"`correct`{or_epsilon}. Another run retries failed ones, which `on_failure` scores if their arm works."
        )
    if mishaps.lost.any():
        lost = checks.counted(int(mishaps.lost.sum()), "lost result")
        arms = checks.listing(repr(definition.arms[arm]) for arm in mishaps.lost.sum(axis=0).nonzero()[0])
        worst_case = " The proof takes each at its worst for the answer." if has_a_proof else ""
        sentences.append(f"The answers do without {lost} on items, of {arms}.{worst_case}")
    if definition.sample and proof.guarantee == UNFINISHED and progress.done and not (progress.truncated or blocking):
        sentences.append("The sample is too small to prove the rest. Use more items, or raise epsilon.")
    if mishaps.lacks_a_check and has_a_proof:
        sentences.append("Linearity has not been checked, for lack of budget or results.")
    return sentences


def proof_so_far(definition: Definition, progress: Progress, refutations: list[Refutation]) -> Proof:
    """The agent's proof, less what the study itself has refuted.

    An open study that certifies task by task is not called unfinished, since its promise is only about those tasks.
    """
    if refutations or definition.error_bound >= 1 or progress.guarantee not in (PROVEN, UNFINISHED):
        return Proof(progress.guarantee, progress.certified).voided()
    bound = progress.regret_bound
    if bound is None:  # An earlier release stored none.
        bound = definition.epsilon if progress.certified.all() else math.inf
    guarantee = progress.guarantee
    if not definition.question.is_by_task:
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
    describe = _claim_by_task if definition.question.is_by_task else _claim_on_average
    sentences = describe(definition, progress, proof, mishaps)

    evidence = dict.fromkeys(progress.refuted, "") | {found.claim: f" ({found.evidence})" for found in refutations}
    if evidence:
        refuted = [_NAMES.get(claim, claim) + detail for claim, detail in evidence.items()]
        sentences.append(f"The data refuted {' and '.join(refuted)}.")
    if proof.guarantee == VOID and "fresh pulls" in progress.assumes:
        sentences.append("The agent takes every pull for a fresh draw. For a proof, use one that supports items.")
    if proof.guarantee == VOID and "gaussian" in evidence and definition.reward_range is None:
        sentences.append("For a proof on results that are often equal, start a study with a reward_range.")
    if proof.guarantee == VOID and "linear" in evidence:
        sentences.append("For a proof, start a study without features.")
    return " ".join(sentences + _obstacles(definition, progress, proof, mishaps))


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
    killed = f", and {checks.counted(mishaps.killed, 'pull')} whose process was killed" if mishaps.killed else ""
    clauses.insert(1, f"failures are independent of the values that they hide ({mishaps.failures:,} so far{killed})")
    if mishaps.abandoned:
        clauses.insert(2, f"so are the pulls that were abandoned ({mishaps.abandoned:,} so far)")
    if mishaps.scored:
        clauses.append(
            f"failing depends only on the arm and the item ({checks.counted(mishaps.scored, 'failure')} scored)"
        )
    if mishaps.corrected:
        clauses.append(
            "every wrong entry has been corrected, not only those that look odd, and none was withdrawn for its value "
            f"({mishaps.corrected:,} so far)"
        )
    if mishaps.updates:
        clauses.append(f"no update was chosen from the results ({mishaps.updates:,} so far)")
    if not problem.goal.is_by_task or problem.goal.kind == "overall":
        clauses.append(_INDEPENDENT_TASKS)
    promise = _in_words(definition, allowed)
    conditions = f"{', '.join(clauses[:-1])}, and {clauses[-1]}"
    return f"With probability {1 - definition.error_bound:.12g}, {promise}, if {conditions}."
