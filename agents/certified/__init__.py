"""Agents that stop on bounds from the data: a certificate that the proof covers, and a planner that it does not."""
