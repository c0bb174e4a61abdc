"""OracleRepBAI: the certified rule, given the true subspace."""

from repbandit_gym.design.linalg import project
from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array

from ..common.oracle import Oracle
from .bai import CertifiedRepBAI


class OracleRepBAI(Oracle, CertifiedRepBAI):
    """CertifiedRepBAI's rule inside the true subspace, to show what learning it costs. It reads the truth.

    The guarantee is proven when the stated rank holds.
    """

    def __init__(self) -> None:
        super().__init__(share=False)
        self.assumes = ("rank",)

    def assumes_on(self, problem: Problem) -> set[str]:
        """What the rule needs, and that the subspace holds every theta."""
        return super().assumes_on(problem) | {"rank"}

    def guessing_arms(self) -> Array:
        """The arms inside the true subspace."""
        self.basis = self.truth.basis
        return project(self.problem.arms, self.truth.basis)
