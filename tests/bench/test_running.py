import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import repbandit_gym as rb
from repbandit_gym.bench import bench, load_experiment, read_results, report
from repbandit_gym.bench.store import Store

pytestmark = pytest.mark.slow

FAULTY = f"{Path(__file__).parent / 'faulty.py'}:Faulty"
EXPERIMENT = f"""
runs = 6
[env]
id = "RepBAI-v0"
instance = "random"
epsilon = 0.5
[sweep]
num_tasks = [2, 3]
[[agents]]
name = "CertifiedRepBAI"
[[agents]]
name = '{FAULTY}'
label = "slow"
params = {{ seconds = 0.05 }}
"""


def runs(folder):
    records = [{**record, "seconds": None} for record in read_results(folder)]
    return sorted(records, key=lambda record: (record["cell"], record["agent"], record["run"]))


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """The experiment's file, and the folder of one undisturbed worker."""
    folder = tmp_path_factory.mktemp("reference")
    (folder / "experiment.toml").write_text(EXPERIMENT)
    assert bench(folder / "experiment.toml", folder / "out", jobs=1).new == 24
    return folder / "experiment.toml", folder / "out"


def start(experiment, out, *flags, **options):
    command = [sys.executable, "-m", "repbandit_gym", "bench", experiment, "--out", out, "--jobs", "1", *flags]
    return subprocess.Popen(command, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True, **options)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def marked(seconds=0):
    """The benchmark workers that this test has started, and their descendants, if busy for that long."""
    processes = psutil.process_iter(["environ", "cpu_times"])
    found = ((p.pid, p.info["environ"] or {}) for p in processes if sum((p.info["cpu_times"] or [0])[:2]) >= seconds)
    test = os.environ["PYTEST_CURRENT_TEST"]
    return {pid for pid, own in found if "REPBANDIT_WORKER" in own and own.get("PYTEST_CURRENT_TEST") == test}


@pytest.mark.thorough
def test_two_workers_give_the_same_runs_and_agents_meet_the_same_instances(reference, tmp_path):
    bench(reference[0], tmp_path, jobs=2)
    assert runs(tmp_path) == runs(reference[1])
    instances = {(record["cell"], record["run"], record["seed"], record["lower_bound"]) for record in runs(tmp_path)}
    assert len(instances) == len({instance[3] for instance in instances}) == 12


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.thorough
def test_resumes_after_a_signal_and_leaves_no_worker(reference, tmp_path, stop):
    results = tmp_path / "results.jsonl"
    process = start(reference[0], tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    wait_for(lambda: results.exists() and results.read_bytes().count(b"\n") >= 3)
    workers = psutil.Process(process.pid).children()
    process.send_signal(stop)
    assert "Traceback" not in process.communicate(timeout=60)[1]  # Workers hold this pipe until they end.
    assert workers and 0 < bench(reference[0], tmp_path).new < 24
    assert runs(tmp_path) == runs(reference[1])


@pytest.mark.thorough
def test_resumes_after_a_full_disk(reference, tmp_path):
    process = start(reference[0], tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)))
    assert "free some space" in process.communicate(timeout=120)[1] and process.returncode == 2
    assert not (tmp_path / "results.jsonl").read_bytes().endswith(b"\n")
    assert 0 < bench(reference[0], tmp_path).new < 24
    assert runs(tmp_path) == runs(reference[1])


@pytest.mark.thorough
def test_dask_gives_the_same_runs_and_survives_bad_agents(reference, tmp_path):
    dask, file = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    cluster = [
        subprocess.Popen([*dask, "scheduler", "--port", "0", *shared], cwd=tmp_path),
        subprocess.Popen([*dask, "worker", "--nthreads", "2", "--no-nanny", *shared], cwd=tmp_path),
    ]
    try:
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        bench(reference[0], tmp_path / "good", scheduler=address)
        assert_faults_are_recorded(tmp_path / "bad", scheduler=address)
        (tmp_path / "hang.toml").write_text(EXPERIMENT.replace("seconds = 0.05", 'fault = "hang"'))
        before, default = marked(), {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
        client = start(tmp_path / "hang.toml", tmp_path / "hang", "--scheduler", address, **default)
        wait_for(lambda: len(marked(4) - before) == 2)
        client.send_signal(signal.SIGINT)
        assert "Traceback" not in client.communicate(timeout=60)[1]
        wait_for(lambda: not marked() - before)
    finally:
        for process in cluster:
            process.kill()
            process.wait()
    assert runs(tmp_path / "good") == runs(reference[1])


def faulty_experiment(*faults):
    agents = [{"name": FAULTY, "label": fault, "params": {"fault": fault}} for fault in faults]
    return {"runs": 1, "time_limit": 1, "env": {"id": "RepBAI-v0"}, "agents": agents}


def assert_faults_are_recorded(folder, **options):
    assert bench(faulty_experiment("raise", "die", "hang", "exit", "orphan", "none"), folder, **options).failed == 5
    assert {record["agent"]: record.get("error") for record in runs(folder)} == {
        "raise": "RuntimeError: <b>broken</b> (faulty.py, line 16)",
        "die": "the worker died with exit code 7",
        "hang": "the run passed the time limit of 1 s",
        "exit": "the agent called sys.exit(0)",
        "orphan": "the worker died with exit code 3",
        "none": None,
    }


@pytest.mark.thorough
def test_failed_runs_are_recorded_and_the_rest_go_on(tmp_path):
    before = marked()
    assert_faults_are_recorded(tmp_path, jobs=1)
    wait_for(lambda: marked() <= before)


@pytest.mark.thorough
def test_failed_runs_are_made_again_only_on_request(tmp_path):
    experiment = faulty_experiment("raise", "none")
    assert [bench(experiment, tmp_path, retry_failed=retry).new for retry in (False, False, True)] == [2, 0, 1]
    assert len(runs(tmp_path)) == 2


@pytest.mark.thorough
def test_growing_an_experiment_changes_no_earlier_result(reference, tmp_path):
    grown = tmp_path / "grown.toml"
    text = EXPERIMENT.replace("runs = 6", "runs = 7").replace("[2, 3]", "[1, 2, 3]")
    grown.write_text(text.replace("[[agents]]", '[[agents]]\nname = "IndRAGE"\n[[agents]]', 1))
    shutil.copytree(reference[1], tmp_path / "old")
    assert bench(grown, tmp_path / "old").new == 63 - 24
    bench(grown, tmp_path / "new")
    assert runs(tmp_path / "old") == runs(tmp_path / "new")


@pytest.mark.parametrize(
    ("old", "new"), [("runs = 6", "seed = 1"), ("0.5", "0.6"), ("0.05", "0.06"), ("[2, 3]", "[2]"), ("slow", "other")]
)
def test_a_different_experiment_is_refused(reference, tmp_path, old, new):
    (tmp_path / "other.toml").write_text(EXPERIMENT.replace(old, new))
    before = {path: path.read_bytes() for path in reference[1].glob("*.json*")}
    with pytest.raises(rb.InputError, match="different experiment"):
        bench(tmp_path / "other.toml", reference[1])
    assert before == {path: path.read_bytes() for path in reference[1].glob("*.json*")}


@pytest.mark.thorough
def test_a_changed_table_is_a_different_experiment(tmp_path):
    experiment = {
        "runs": 1,
        "env": {"id": "RepBAI-v0", "instance": tmp_path / "t.csv"},
        "agents": [{"name": "IndRAGE"}],
    }
    (tmp_path / "t.csv").write_text("task,a,b\nt,1,0\n")
    assert bench(experiment, tmp_path / "out").failed == 0
    (tmp_path / "t.csv").write_text("task,a,b\nt,2,0\n")
    with pytest.raises(rb.InputError, match="different experiment"):
        bench(experiment, tmp_path / "out")


@pytest.mark.thorough
def test_a_second_writer_is_refused(reference, tmp_path):
    with Store(tmp_path, load_experiment(reference[0]), retry_failed=False):
        assert "another benchmark is writing" in start(reference[0], tmp_path).communicate(timeout=60)[1]


def test_damage_in_the_middle_is_named_and_nothing_is_cut(reference, tmp_path):
    shutil.copytree(reference[1], tmp_path, dirs_exist_ok=True)
    damaged = (tmp_path / "results.jsonl").read_bytes().replace(b"}\n", b"\n", 1)
    (tmp_path / "results.jsonl").write_bytes(damaged)
    with pytest.raises(rb.InputError, match="line 1 is damaged"):
        bench(reference[0], tmp_path)
    assert (tmp_path / "results.jsonl").read_bytes() == damaged


@pytest.mark.thorough
def test_an_agent_that_changes_the_mode_changes_no_stored_run(tmp_path):
    experiment = {"runs": 2, "env": {"id": "RepBAI-v0", "budget": 500}, "agents": [{"name": "LinGapE"}]}
    bench(experiment, tmp_path / "grown")
    assert "2 truncated (2 wrong)" in report(tmp_path / "grown")
    experiment["agents"].append({"name": "Uniform"})
    bench(experiment, tmp_path / "grown"), bench(experiment, tmp_path / "fresh")
    assert runs(tmp_path / "grown") == runs(tmp_path / "fresh")
    assert "2 truncated (included)" in report(tmp_path / "grown")
