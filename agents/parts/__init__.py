"""What the agents share: bookkeeping, schedules, estimators and bounds."""
