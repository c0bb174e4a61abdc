"""Running experiments and reporting on them. This package knows no particular agent."""

from .driver import bench
from .experiment import load_experiment
from .report import report
from .store import read_results

__all__ = ["bench", "load_experiment", "read_results", "report"]
