"""Agents that learn a prior from all tasks. docs/bayes.md gives the model."""
