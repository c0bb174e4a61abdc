"""No process that a run starts lives on into another run."""

import json
import os
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from repbandit_gym.bench import bench, family, read_results

pytestmark = pytest.mark.slow

PARENT = f"{Path(__file__).parent / 'parents.py'}:Parent"


def run_in_turn(folder, behaviours, time_limit=20):
    """Make one run of `Parent` with each of these parameters, and return what each logged and its error."""
    log = folder / "log.jsonl"
    log.touch()
    agents = [
        {"name": PARENT, "label": f"agent {number}", "params": {"log": str(log), **behaviour}}
        for number, behaviour in enumerate(behaviours)
    ]
    experiment = {"runs": 1, "time_limit": time_limit, "lower_bound": False, "env": {"id": "RepBAI-v0"}}
    bench(experiment | {"agents": agents}, folder / "out", jobs=1)
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    errors = [record.get("error") for record in read_results(folder / "out")]
    assert len(entries) == len(errors) == len(behaviours)
    return entries, errors


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a worker adopt a daemon")
@pytest.mark.thorough
def test_no_process_outlives_its_run_however_that_ends(tmp_path):
    behaviours = [
        {"starts": ["child", "orphan"], "ending": "raise"},
        {"starts": ["daemon"], "ending": "return"},
        {"starts": ["child", "orphan", "daemon"], "ending": "hang"},
        {"starts": ["child", "orphan", "unmarked orphan"], "ending": "die"},
        {},
    ]
    entries, errors = run_in_turn(tmp_path, behaviours, time_limit=2)
    assert [entry["survivors"] for entry in entries] == [[]] * len(behaviours)
    assert [error is not None for error in errors] == [True, False, True, True, False]


@pytest.mark.thorough
def test_a_worker_is_kept_while_runs_leave_nothing_and_a_fork_cannot_answer_for_it(tmp_path):
    endings = ["wait for a fork that raises", "wait for a spawned process", "raise", "return"]
    entries, errors = run_in_turn(tmp_path, [{"ending": ending} for ending in endings])
    assert [error is not None for error in errors] == [False, False, True, False]
    assert len({entry["worker"] for entry in entries}) == 1


def test_an_orphan_is_found_and_killed_where_orphans_cannot_be_adopted():
    mark = f"a test's own mark {uuid.uuid4()}"
    # A process shows no environment while it is being loaded, so wait until the orphan closes its output.
    orphan = f"'{sys.executable}' -c 'import os, time; os.close(1); time.sleep(60)' 2>/dev/null &"
    subprocess.run(orphan, shell=True, env=os.environ | {family.FAMILY: mark}, stdout=subprocess.PIPE, check=True)
    assert family.has_left_processes(mark, adopts_orphans=False)
    family.kill_family(mark)
    assert not family.has_left_processes(mark, adopts_orphans=False)
