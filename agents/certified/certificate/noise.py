"""Bounds on the noise level that hold at all times: Lemma 5 of docs/certified.md."""

import math

import numpy as np

from ...common.state import Stateful

_UPPER_RATES = 2.0 ** np.arange(-20, 40)
_LOWER_RATES = 0.45 * 2.0 ** -np.arange(20)


class NoiseEvidence(Stateful):
    """A running sum of squares whose terms are each a variance times a fresh chi-square.

    Attributes:
        squares: The sum.
        freedom: Its degrees of freedom.
    """

    STATE = ("squares", "freedom")

    def __init__(self) -> None:
        self.squares = self.freedom = 0.0

    def add(self, squares: float, freedom: float) -> None:
        """Add a term whose degrees of freedom were fixed before it was seen."""
        self.squares, self.freedom = self.squares + float(squares), self.freedom + float(freedom)

    def upper(self, level: float) -> float:
        """A bound that Gaussian noise's standard deviation ever passes with probability at most `level`."""
        room = self.freedom / 2 * np.log1p(2 * _UPPER_RATES) - math.log(len(_UPPER_RATES) / level)
        if room.max() <= 0:
            return math.inf
        return math.sqrt(self.squares * (_UPPER_RATES[room > 0] / room[room > 0]).min())

    def lower(self, level: float) -> float:
        """The same from below. It holds for the variance proxy of any noise."""
        room = math.log(len(_LOWER_RATES) / level) - self.freedom / 2 * np.log1p(-2 * _LOWER_RATES)
        return math.sqrt(self.squares * (_LOWER_RATES / room).max())
