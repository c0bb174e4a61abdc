"""Public names: descriptions of an env, and of all that is installed."""

from .bench.catalogue import catalogue
from .running.description import describe_env

__all__ = ["catalogue", "describe_env"]
