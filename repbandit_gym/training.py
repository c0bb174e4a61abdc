"""Public names: training policies, and recording runs to learn from."""

from .rl.training import sb3_vector_env, train, train_learned
from .running.recording import record_dataset

__all__ = ["record_dataset", "sb3_vector_env", "train", "train_learned"]
