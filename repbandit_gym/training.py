"""Public names: training stable-baselines3 policies."""

from .rl.training import train

__all__ = ["train"]
