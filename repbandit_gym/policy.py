"""The names under which saved models refer to their policy. Importing this module loads torch."""

from .rl.policy import CellPolicy, MaskableCellPolicy

__all__ = ["CellPolicy", "MaskableCellPolicy"]
