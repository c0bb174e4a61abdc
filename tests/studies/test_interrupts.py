"""Ctrl-C while a study measures."""

import os
import signal
import threading
import time

import pytest
from studies.helpers import create

pytestmark = pytest.mark.skipif(os.name == "nt", reason="they send POSIX signals")


@pytest.fixture(autouse=True)
def hearing_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.005)


@pytest.mark.parametrize("at", [5, 23, 40])
def test_ctrl_c_keeps_every_result_that_was_measured(path, at):
    study = create(path, budget=10_000, params={"rounds": 2})
    measured = []
    lock = threading.Lock()

    def measure(task, arm):
        with lock:
            measured.append(arm)
            if len(measured) == at:
                press_ctrl_c()
        return 0.5

    with pytest.raises(KeyboardInterrupt):
        study.run(measure, jobs=4, progress=False)
    assert study.pulls == len(measured) < 5000


def test_the_second_ctrl_c_keeps_what_has_finished_and_waits_no_longer(path, caplog):
    study = create(path)
    roles = iter(["presses", "finishes", "hangs"])
    all_started = threading.Barrier(3)
    test_has_ended = threading.Event()
    still_measuring = []

    def measure(task, arm):
        role = next(roles)
        still_measuring.append(role)
        all_started.wait(60)
        if role == "presses":
            press_ctrl_c()
            wait_until(lambda: study.pulls == 1)
            press_ctrl_c()
        if role == "finishes":
            wait_until(lambda: "Waiting for 3 measurements" in caplog.text)
        else:
            test_has_ended.wait(60)
        still_measuring.remove(role)
        return 0.5

    try:
        with pytest.raises(KeyboardInterrupt):
            study.run(measure, jobs=3, progress=False)
        assert study.pulls == 1 and sorted(still_measuring) == ["hangs", "presses"]
        assert "Ctrl-C again stops at once" in caplog.text and len(study.ask(99)) == 5
    finally:
        test_has_ended.set()
