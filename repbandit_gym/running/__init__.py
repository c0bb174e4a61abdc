"""Putting one agent on one env: a run, and a check of the protocol."""
