"""Agents that misbehave, for the benchmark's tests."""

import os
import time


class Faulty:
    def __init__(self, fault="none", seconds=0.0):
        self.fault, self.seconds = fault, seconds

    def reset(self, problem, rng):
        self.answer = rng.integers(problem.num_arms, size=problem.num_tasks)
        time.sleep(self.seconds)
        print("an agent may print")
        if self.fault == "raise":
            raise RuntimeError("<b>broken</b>")
        if self.fault == "die":
            os._exit(7)
        if self.fault == "exit":
            raise SystemExit(0)
        if self.fault == "orphan":  # It dies, and leaves a child that holds its pipes.
            time.sleep(1000 * (os.fork() == 0))
            os._exit(3)
        while self.fault == "hang":
            pass

    def act(self, observation):
        return (0, 0) if self.fault == "endless" else None

    def observe(self, observation, action, reward):
        pass

    def recommend(self):
        return self.answer
