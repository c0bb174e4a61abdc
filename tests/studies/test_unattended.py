"""`Study.run` with services that limit, hang and fail, with executors, and with other machines."""

import asyncio
import itertools
import os
import threading
import time
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from studies.helpers import BEST, MEANS, create, rows

import repbandit_gym as rb
from repbandit_gym.studies.running import holders, recorder

pytestmark = pytest.mark.slow


def exact(task, arm):
    return MEANS[task][arm]


@pytest.fixture
def api():
    """A service that refuses, fails and hangs in turn, and has one broken cell. Each result is a number of its own."""
    calls = []
    numbers = itertools.count(1)
    ended = threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            _, task, arm = self.path.split("/")
            number = next(numbers)
            outcome = {3: 429, 4: 429, 8: 500}.get(number % 11, 200)
            if (task, arm) == ("y", "c"):
                outcome = 404
            if number == 6:
                calls.append("hangs")
                ended.wait()
                return
            reward = exact(task, arm) + number / 10**6
            calls.append(reward if outcome == 200 else outcome)
            self.send_response(outcome)
            self.end_headers()
            self.wfile.write(repr(reward).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", calls
        ended.set()
        server.shutdown()


@pytest.mark.thorough
def test_a_run_outlasts_an_api_that_limits_hangs_and_fails(path, api):
    address, calls = api
    without_a_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def measure(task, arm):
        with without_a_proxy.open(f"{address}/{task}/{arm}") as response:
            return float(response.read())

    study = create(path, budget=40)
    study.run(measure, jobs=3, retries=6, timeout=2, backoff=0.001, give_up=True, progress=False)
    results = study.results()
    stored = [reward for reward in results["reward"] if reward is not None]
    assert study.done and study.answers == BEST and not study.status().available[1, 2]
    assert sorted(stored) == sorted(call for call in calls if isinstance(call, float)) and len(set(stored)) == 40
    assert sum(results["failures"]) == len(calls) - 40 and {429, 500, 404, "hangs"} <= set(calls)


def test_each_retry_waits_twice_as_long(path, monkeypatch):
    waits = {}
    seconds_to_wait = recorder.Recorder.seconds_to_wait

    def note_and_skip(self, pull):
        waits.setdefault(pull.id, []).append(seconds_to_wait(self, pull))
        return 0

    monkeypatch.setattr(recorder.Recorder, "seconds_to_wait", note_and_skip)
    with pytest.raises(rb.MeasurementError):
        create(path).run(lambda *_: 1 / 0, retries=3, backoff=5, progress=False)
    assert waits[1] == [0, 5, 10, 20]


@pytest.mark.thorough
def test_a_time_limit_leaves_a_study_that_goes_on(path):
    def slow(task, arm):
        time.sleep(0.05)
        return exact(task, arm)

    study = create(path, budget=60)
    study.run(slow, time_limit=0.1, progress=False)
    assert study.pulls <= 2 and not study.done
    study.run(exact, progress=False)
    assert study.pulls == 60


@pytest.mark.thorough
def test_one_job_measures_on_the_main_thread(path):
    threads = set()
    create(path, budget=12).run(lambda *cell: threads.add(threading.current_thread()) or exact(*cell), progress=False)
    assert threads == {threading.current_thread()}


@pytest.mark.thorough
def test_an_async_function_runs_in_one_loop_and_is_cancelled_at_its_timeout(path):
    loops = []

    async def measure(task, arm):
        loops.append(asyncio.get_running_loop())
        await asyncio.sleep(10**6 if len(loops) == 1 else 0)
        return exact(task, arm)

    study = create(path, budget=24, agent="CertifiedRepBAI")
    study.run(measure, jobs=4, timeout=1, progress=False)
    assert study.pulls == 24 and len(set(loops)) == 1 and len(loops) > 24
    assert f"the values that they hide ({len(loops) - 24} so far)" in study.status().claim


@pytest.mark.thorough
def test_dask_spreads_the_measurements_and_a_worker_is_killed(path, tmp_path):
    from distributed import Client

    mark = str(tmp_path / "killed")

    def measure(task, arm):
        try:
            os.mkdir(mark)
        except FileExistsError:
            return 0.8 * (arm == "b") + int.from_bytes(os.urandom(6)) / 2**48 / 10
        os.kill(os.getpid(), 9)

    study = create(path, budget=18)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        study.run(measure, jobs=2, executor=client.get_executor(), progress=False)
    assert os.path.exists(mark) and len(set(study.results()["reward"])) == study.pulls == 18
    assert study.answers == {"x": "b", "y": "b"}


@pytest.mark.thorough
def test_the_lease_of_another_machine_expires(path, monkeypatch):
    monkeypatch.setattr(holders, "LEASE_SECONDS", 0.1)
    study = create(path, budget=12)
    study.ask(2)
    rows(path, "UPDATE pulls SET holder = 'elsewhere 1 5.00 lease 7'")
    study.run(exact, progress=False)
    assert study.pulls == 12


def test_a_lease_that_is_renewed_is_kept_whatever_the_date(path, monkeypatch):
    study = create(path, budget=12)
    study.ask(2)
    lease = holders.Lease()
    for renewal in range(3):
        monkeypatch.setattr(holders.time, "monotonic", lambda now=renewal * 50.0: now)
        monkeypatch.setattr(holders.time, "time", lambda now=renewal * 10.0**8: now)
        rows(path, f"UPDATE pulls SET holder = 'elsewhere 1 5.00 lease {renewal}'")
        with study._file.transaction() as db:
            assert not lease.dead_holders(db) and not lease.dead_holders(db)


def test_a_run_takes_the_pulls_of_a_sheet_with_a_warning(path, tmp_path, caplog):
    study = create(path, budget=12, params={"rounds": 2})
    study.write_sheet(tmp_path / "sheet.csv", study.ask(2))
    study.run(exact, progress=False)
    assert study.pulls == 12 and "2 pulls that were asked for earlier" in caplog.text


def test_one_bad_item_does_not_retire_the_best_arm(path):
    def measure(task, arm, item):
        return {"a": 0.52, "b": 0.5, "c": 0.2}[arm] / ((arm, item) != ("a", 7))

    study = create(path, agent="CertifiedRepBAI", tasks=["x"], items=range(12), epsilon=0)
    study.run(measure, give_up=True, retries=0, progress=False)
    assert study.done and study.status().available.all() and not study.certified["x"]
    assert "blocked by 1 lost result" in study.status().promise


@pytest.mark.thorough
def test_a_cell_that_fails_stays_a_rival_until_it_is_retired(path):
    study = create(path, agent="CertifiedRepBAI", epsilon=0.5)
    study.run(lambda *cell: exact(*cell) / (cell != ("x", "a")), give_up=True, retries=0, progress=False)
    assert study.certified == {"x": False, "y": True} and "have failed for 'a' in 'x'" in study.status().promise
    study.update(unavailable=[("x", "a")])
    study.run(exact, progress=False)
    assert study.certified["x"] and "leaves out 1 unavailable or retired cell" in study.status().promise
