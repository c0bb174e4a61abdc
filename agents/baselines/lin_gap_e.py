"""LinGapE (Xu, Honda and Sugiyama, AISTATS 2018), with its greedy arm selection."""

from repbandit_gym.util.checks import Array

from .sequential import Round, SequentialAgent


class LinGapE(SequentialAgent):
    """Sharpen the comparison of the leader with its most ambiguous rival. The guarantee is the `threshold`'s."""

    def choose(self, state: Round) -> Array:
        """The arm whose pull most lowers that comparison's variance, by the Sherman-Morrison formula."""
        geometry, inverse = self.geometry, state.inverse
        rivals = (state.widths - state.margins).argmax(axis=1)
        covariances = geometry.covariances(inverse, state.leaders) - geometry.covariances(inverse, rivals)
        return (covariances**2 / (1 / state.repeats + geometry.own_variances(inverse))).argmax(axis=1)
