"""Public names: wrappers for reinforcement-learning libraries."""

from .rl.wrappers import ActionMask, FlatAction, StatisticsObservation

__all__ = ["ActionMask", "FlatAction", "StatisticsObservation"]
