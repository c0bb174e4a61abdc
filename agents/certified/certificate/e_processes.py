"""The e-processes of the bets that an arm is not the best: Lemma 3 of docs/proofs/best-arms.md."""

import math
from typing import ClassVar

import numpy as np
from scipy.special import expit

from repbandit_gym.design.stacks import mask_of, rows_of
from repbandit_gym.interface.problem import Problem
from repbandit_gym.interface.set_goals import Top
from repbandit_gym.util.checks import Array

from ...common.comparisons import Comparisons, Question, WithLeaders
from ...common.state import Stateful
from .alphas import look_alpha
from .rules import require
from .surpluses import Forms, Surpluses


class EProcesses(Stateful):
    """Two e-processes against each arm of each task, in logarithms.

    Args:
        num_tasks: M.
        num_arms: n.
        alpha: The probability with which one task's best arm may be beaten by a leader more than epsilon below it.
        epsilon: How far below the best arm an answer may be.

    Attributes:
        target: What an e-process must reach, by Ville's inequality.
        leaders: (M,) the candidate answers.
        plain: (M, n) the e-processes that bet that the leader is better than the arm.
        credited: (M, n) the e-processes of the same bets with epsilon added to the leader's side.
            They fall back to `plain` when the leader changes.
        beaten: (M, n) the arms whose credited e-process has reached the target under the present leader.
        rejected: (M, n) the arms whose plain e-process has ever reached the target.
        surpluses: What bets on the dependence have won at some g and not at all, or None before any such bet.
    """

    STORED: ClassVar = {
        "plain": "plain",
        "credited": "credited",
        "beaten": "beaten",
        "rejected": "rejected",
        "leaders": "leaders",
        "_capital": "_capital",
        "_deposits": "_deposits",
    }

    def __init__(self, num_tasks: int, num_arms: int, alpha: float, epsilon: float) -> None:
        shape = (num_tasks, num_arms)
        self.target = math.log(1 / alpha)
        self.epsilon = epsilon
        self.plain = np.full(shape, -np.inf)
        self.credited = np.full(shape, -np.inf)
        self.beaten = np.zeros(shape, dtype=bool)
        self.rejected = np.zeros(shape, dtype=bool)
        self.leaders = np.zeros(num_tasks, dtype=np.intp)
        self.surpluses: Surpluses | None = None
        self._capital = 0.0  # What the present stage pays into each e-process in all.
        self._deposits = np.zeros(num_tasks)  # How many deposits each task has had in the present stage.

    def fund(self, capital: float) -> None:
        """Start a stage that pays `capital` into each e-process, in shrinking deposits, one before each bet.

        The deposits limit what early losses can cost. The capital of all stages must sum to at most 1.
        """
        self._capital = capital
        self._deposits[:] = 0
        self._store_with_deposit(np.arange(len(self.leaders)), self.plain, self.credited)

    def _store_with_deposit(self, tasks: Array, plain: Array, credited: Array) -> None:
        """Set the tasks' e-processes to these (T, n) balances, plus their next deposit."""
        self._deposits[tasks] += 1
        deposit = np.log(look_alpha(self._capital, self._deposits[tasks, None]))
        if self.surpluses:
            self.surpluses.dilute(tasks, expit(np.array([plain, credited]) - deposit))
        self.plain[tasks] = np.logaddexp(plain, deposit)
        self.credited[tasks] = np.logaddexp(credited, deposit)

    def comparisons(self, tasks: Array | slice) -> Comparisons:
        """What the e-processes of these tasks bet on."""
        return WithLeaders(self.leaders[tasks], self.beaten.shape[1])

    def rivals(self, tasks: Array | slice, is_certain: Array | None = None) -> Array:
        """(T, n) the arms that the leaders have still to beat. Those that are beaten for certain need no bet."""
        beaten = rows_of(self.beaten, tasks) if is_certain is None else self.beaten[tasks] | is_certain
        return ~(beaten | mask_of(self.leaders[tasks], beaten.shape[1]))

    def lead(self, tasks: Array, leaders: Array) -> None:
        """Give the (T,) tasks these (T,) leaders. A task whose leader changes loses its credit for epsilon."""
        changed = tasks[leaders != self.leaders[tasks]]
        self.leaders[tasks] = leaders
        self.credited[changed] = self.plain[changed]
        self.beaten[changed] = self.rejected[changed]
        if self.surpluses:
            self.surpluses.lose_credit(changed)

    def multiply(self, tasks: Array, stakes: Array, log_e_values: Array, forms: Forms | None = None) -> None:
        """Multiply the e-processes by one batch's e-values, and pay in the next deposit.

        Args:
            tasks: (T,) distinct tasks.
            stakes: (T, n) non-negative, chosen before the batch's rewards were seen.
            log_e_values: (T, n) logarithms of factors whose mean is at most exp(stake * the leader's true lead).
            forms: Bets on the dependence. `tasks` are then all tasks, in order.
        """
        plain = rows_of(self.plain, tasks) + log_e_values
        credited = rows_of(self.credited, tasks) + (log_e_values + stakes * self.epsilon)
        if forms:
            assert self.surpluses
            plain_steps, credited_steps = self.surpluses.add(forms, self.epsilon)
            plain[forms.tasks, forms.comparisons] += plain_steps
            credited[forms.tasks, forms.comparisons] += credited_steps
        self.rejected[tasks] = rows_of(self.rejected, tasks) | (plain >= self.target)
        self.beaten[tasks] = rows_of(self.beaten, tasks) | (credited >= self.target)
        self._store_with_deposit(tasks, plain, credited)


class PairEProcesses(EProcesses):
    """One e-process for every pair that any answer may need: Lemma 13 of docs/proofs/goals.md. Tables are (M, P).

    A pair's e-process bets on the same assumption whatever the answer is, so a change of answer loses nothing.

    Args:
        question: What the problem asks.
        problem: Gives the tasks and their options.
        alpha: The probability with which one task may be certified with a wrong answer.
        epsilon: How far a needed lead may be below zero.

    Attributes:
        leaders: The candidate answers: (M, N) masks, or (M,) candidates.
        witnesses: (M, N) the planner's choice among pairs of which any one would do. It decides no certificate.
    """

    def __init__(self, question: Question, problem: Problem, alpha: float, epsilon: float) -> None:
        assert question.pairs
        self._question = question
        self._pairs = question.pairs
        super().__init__(problem.num_tasks, question.num_comparisons, alpha / self._pairs.num_risks, epsilon)
        self.leaders = question.answers(np.zeros(problem.available.shape))
        self.witnesses = np.zeros(problem.eligible.shape, dtype=np.intp)

    def comparisons(self, tasks: Array | slice) -> Comparisons:
        """All pairs."""
        return self._pairs

    def rivals(self, tasks: Array | slice, is_certain: Array | None = None) -> Array:
        """(T, P) the pairs that the answers need, and that are still to be proven."""
        is_proven = self.beaten[tasks] if is_certain is None else self.beaten[tasks] | is_certain
        needed = self._question.needed(self.leaders[tasks], tasks)
        return self._question.goal.as_sets.still_open(needed, is_proven, self.witnesses[tasks])

    def lead(self, tasks: Array, leaders: Array) -> None:
        """Give the (T,) tasks these answers."""
        self.leaders[tasks] = leaders


def e_processes_for(problem: Problem, question: Question, alpha: float, epsilon: float) -> EProcesses:
    """Build the e-processes that prove this problem's goal, with one task wrong with probability at most alpha."""
    if question.pairs:
        return PairEProcesses(question, problem, alpha, epsilon)
    return EProcesses(problem.num_tasks, problem.num_arms, alpha, epsilon)


def require_answers(problem: Problem, tasks: Array, answers: Array) -> None:
    """Refuse a move to answers that the goal does not allow in these tasks."""
    eligible = problem.eligible[tasks]
    chosen = problem.goal.chosen(answers, eligible.shape[1])
    require(chosen.shape == eligible.shape and eligible[chosen].all(), "a leader is available")
    sets = problem.goal.as_sets
    if isinstance(sets, Top):
        require((chosen.sum(axis=1) == sets.count).all(), "a leader is an arm, and a top has as many as the goal")
