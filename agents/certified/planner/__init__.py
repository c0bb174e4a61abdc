"""Forecasts, designs and stakes. They decide how many pulls a run takes, and nothing about its guarantee."""
