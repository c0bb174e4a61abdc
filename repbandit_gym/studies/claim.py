"""What a study has proven, as a label and in words."""

from ..interface.guarantees import PROVEN, UNFINISHED, VOID, Proof, every_assumption, in_words, weaker
from ..util import checks
from .definition import Definition
from .records import Progress, Refutation

# How to name an assumption that the data has refuted. A stated value goes by its argument's name.
_NAMES = {"gaussian": "Gaussian noise", "one level": "one noise level for all"}


def proof_so_far(progress: Progress, refutations: list[Refutation]) -> Proof:
    """The agent's proof, less what the study itself has refuted. An open study is not called unfinished."""
    proof = Proof(progress.guarantee, progress.certified)
    if refutations:
        return proof.voided()
    if progress.done and not progress.certified.all():
        return Proof(weaker(progress.guarantee, UNFINISHED), progress.certified)
    return proof


def claim_in_words(definition: Definition, progress: Progress, refutations: list[Refutation], failures: int) -> str:
    """The study's promise with all that it assumes, and what the data has refuted.

    Args:
        definition: The study's arguments.
        progress: What its agent last reported.
        refutations: What the study itself has found false.
        failures: The measurements that have failed.
    """
    proof = proof_so_far(progress, refutations)
    sentences = ["No answer is proven."]
    if proof.guarantee in (PROVEN, UNFINISHED):
        sentences = [_promise(definition, progress, failures)]
    if proof.guarantee == UNFINISHED:
        unproven = checks.counted(int((~proof.certified).sum()), "task")
        sentences.append(f"The study ended with {unproven} unproven.")

    evidence = dict.fromkeys(progress.refuted, "") | {found.claim: f" ({found.evidence})" for found in refutations}
    if evidence:
        refuted = [_NAMES.get(claim, claim) + detail for claim, detail in evidence.items()]
        sentences.append(f"The data refuted {' and '.join(refuted)}.")
    if proof.guarantee == VOID and "fresh pulls" in progress.assumes:
        sentences.append("The agent takes every pull for a fresh draw. For a proof, use one that supports items.")
    if proof.guarantee == VOID and "gaussian" in evidence and definition.reward_range is None:
        sentences.append("For a proof on results that are often equal, start a study with a reward_range.")
    return " ".join(sentences)


def _promise(definition: Definition, progress: Progress, failures: int) -> str:
    problem = definition.problem()
    declared = set(progress.assumes)
    if "noise_std" in progress.refuted and "one level" not in progress.refuted:
        declared |= {"gaussian", "one level"}  # Format 1 did not store what the new start assumed.
    names = every_assumption(declared, problem, progress.refuted)
    if definition.features is None and "linear" in names:  # Any means are linear in one-hot arms.
        names.remove("linear")
    clauses = [in_words(name, problem, definition.reward_range) for name in names]
    clauses.insert(1, f"failures are independent of the values that they hide ({failures:,} so far)")
    promise = problem.goal.promise(definition.epsilon)
    return f"With probability {1 - definition.delta:.12g}, {promise}, if {', '.join(clauses[:-1])}, and {clauses[-1]}."
