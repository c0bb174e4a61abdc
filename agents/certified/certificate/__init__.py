"""All that the proof in docs/certified.md covers. It imports nothing from the planner, and trusts no choice of it."""
