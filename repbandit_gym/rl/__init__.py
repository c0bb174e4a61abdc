"""Reinforcement learning: its envs, observation, wrappers, policy and training."""
