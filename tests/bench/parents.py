"""Agents that start processes, for the benchmark's tests."""

import json
import multiprocessing
import os
import subprocess
import time
from pathlib import Path

import psutil

# Long enough to outlast a test, and short enough that a failed test leaves nothing for long.
SLEEP = "sleep 60"


def start_sleeper(kind):
    """Start a process that sleeps, and return its id."""
    if kind == "child":
        return subprocess.Popen(SLEEP.split()).pid
    # The shell ends at once and leaves an orphan. An unmarked one lacks the worker's environment.
    environment = None if kind == "orphan" else {"PATH": os.environ["PATH"]}
    command = f"{SLEEP} >/dev/null 2>&1 & echo $!"
    return int(subprocess.check_output(command, shell=True, env=environment, start_new_session=kind == "daemon"))


def is_running(process_id):
    try:
        return psutil.Process(process_id).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Parent:
    """Logs its worker, the processes that it starts, and those of earlier runs that are still running."""

    def __init__(self, log, starts=(), ending="return"):
        self.log = Path(log)
        self.starts = starts
        self.ending = ending

    def reset(self, problem, rng):
        self.answer = [0] * problem.num_tasks
        earlier = [json.loads(line) for line in self.log.read_text().splitlines()]
        survivors = [sleeper for entry in earlier for sleeper in entry["started"] if is_running(sleeper)]
        started = [start_sleeper(kind) for kind in self.starts]
        with self.log.open("a") as file:
            print(json.dumps({"worker": os.getpid(), "started": started, "survivors": survivors}), file=file)
        self.end()

    def end(self):
        if self.ending == "raise":
            raise RuntimeError("broken")
        if self.ending == "die":
            os._exit(7)
        if self.ending == "hang":
            time.sleep(60)
        if self.ending == "wait for a fork that raises":
            fork_id = os.fork()
            if fork_id == 0:
                raise RuntimeError("only the fork is broken")
            psutil.Process(fork_id).wait(timeout=5)
        if self.ending == "wait for a spawned process":
            process = multiprocessing.get_context("spawn").Process()
            process.start()
            process.join()

    def act(self, observation):
        return None

    def observe(self, observation, action, reward):
        pass

    def recommend(self):
        return self.answer
