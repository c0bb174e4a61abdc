"""Public names: checking that an agent keeps the protocol."""

from .running.conformance import Finding, check_agent

__all__ = ["Finding", "check_agent"]
