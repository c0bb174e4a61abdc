"""A study's file: damage, rescue, read-only use, and waiting for other processes."""

import contextlib
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from studies.helpers import BEST, coin, create, feed, rows
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.cli import main

pytestmark = pytest.mark.slow

RESULTS = 900


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The bytes of a study in which pull i has the reward i / 997."""
    path = tmp_path_factory.mktemp("whole") / "study"
    study = create(path, budget=2 * RESULTS, params={"rounds": 2})
    study.tell({pull.id: pull.id / 997 for pull in study.ask(RESULTS)})
    return path.read_bytes()


def rescued_rewards(path):
    new = path.with_name("rescued")
    new.unlink(missing_ok=True)
    rb.Study.rescue(path, new)
    return [total for (total,) in rows(new, "SELECT total FROM earlier")]


@pytest.mark.parametrize("cut", [1, 500, 4096, 5000, 20_000])
@pytest.mark.thorough
def test_a_cut_file_is_refused_and_what_is_whole_is_rescued(path, whole, cut):
    path.write_bytes(whole[:-cut])
    for read_only in (False, True):
        with pytest.raises(rb.InputError, match=r"is damaged.*study rescue"):
            rb.Study.open(path, read_only=read_only)
    rewards = rescued_rewards(path)
    assert set(rewards) <= {number / 997 for number in range(1, RESULTS + 1)}
    assert len(set(rewards)) == len(rewards) >= RESULTS - (cut + 4096) / 20
    assert path.read_bytes() == whole[:-cut]


def test_a_rescued_study_goes_on_with_the_rest_of_its_budget(path, whole, capsys):
    path.write_bytes(whole[:-500])
    new = path.with_name("new")
    assert main(["study", "rescue", str(path), "--out", str(new)]) == 0
    assert f"of the {RESULTS} that were stored" in capsys.readouterr().err
    study = feed(new, coin())
    assert study.answers == BEST and study.pulls + study.status().earlier == 2 * RESULTS


@pytest.mark.parametrize("name", ["bayes", "features", "dropped"])
def test_a_cut_file_of_format_1_is_refused(path, name):
    path.write_bytes((ROOT / "tests" / "formats" / f"study-v1-{name}.study").read_bytes()[:-500])
    with pytest.raises(rb.InputError, match="is damaged"):
        rb.Study.open(path)


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(start=st.floats(0, 1), length=st.sampled_from([1, 8, 300, 4096]), filler=st.sampled_from([0, 65, 255]))
def test_overwritten_bytes_are_refused_or_change_no_result(path, whole, start, length, filler):
    damaged = bytearray(whole)
    place = int(start * (len(whole) - length))
    damaged[place : place + length] = [filler] * length
    path.write_bytes(damaged)
    with contextlib.suppress(rb.InputError):
        rb.Study.open(path)
        assert rows(path, "SELECT id, reward FROM pulls") == [(i, i / 997) for i in range(1, RESULTS + 1)]


def kill_in_mid_transaction(path):
    """Leave the file with half of a transaction, and the journal that undoes it."""
    script = """
import os, sqlite3, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE pulls SET reward = 0.5 + reward / 2")
os.kill(os.getpid(), 9)
"""
    subprocess.run([sys.executable, "-c", script, path], check=False)
    assert Path(f"{path}-journal").exists()


def test_a_copy_without_its_journal_is_refused(path, whole):
    path.write_bytes(whole)
    kill_in_mid_transaction(path)
    half_written = path.read_bytes()
    shutil.copy(path, copy := path.with_name("copy"))
    with pytest.raises(rb.InputError, match="with any copy-journal"):
        rb.Study.open(copy)
    assert rb.Study.open(path, read_only=True).pulls == RESULTS and path.read_bytes() == half_written
    assert rb.Study.open(path).pulls == RESULTS


@pytest.mark.parametrize(
    "change", ["DELETE FROM pulls WHERE id = 3", "DELETE FROM batches", "UPDATE pulls SET reward = NULL WHERE id = 1"]
)
def test_format_1_with_records_that_do_not_agree_is_refused(path, change):
    shutil.copy(ROOT / "tests" / "formats" / "study-v1-features.study", path)
    rows(path, change)
    with pytest.raises(rb.InputError, match="is damaged"):
        rb.Study.open(path)


def test_a_read_only_study_migrates_nothing_and_follows_the_file(path):
    shutil.copy(ROOT / "tests" / "formats" / "study-v1-certified.study", path)
    before = path.read_bytes()
    path.chmod(0o444)
    looking = rb.Study.open(path, read_only=True)
    (pull,) = looking.pending
    assert looking.status().guarantee == "proven" and main(["study", "status", str(path)]) == 0
    for change in (looking.ask, lambda: looking.tell(pull, 1), lambda: looking.run(print), lambda: looking.add("t")):
        with pytest.raises(rb.InputError, match="read_only=True"):
            change()
    assert path.read_bytes() == before and [file.name for file in path.parent.iterdir()] == [path.name]
    path.chmod(0o644)
    rb.Study.open(path).tell(pull, 1)
    assert not looking.pending and not pickle.loads(pickle.dumps(looking)).pending


def test_a_read_only_study_shows_what_its_last_batch_settles(path):
    study = create(path, agent="CertifiedRepBAI", budget=6)
    study.tell({pull.id: 1 for pull in study.ask(6)})
    before = path.read_bytes()
    assert rb.Study.open(path, read_only=True).done and path.read_bytes() == before


@pytest.mark.parametrize("agent", ["named", "as a parameter", "as a pickle"])
def test_looking_at_a_study_runs_no_code_that_it_names(path, agent, capsys):
    marker = path.with_name("ran")
    code = path.with_name("stranger.py")
    code.write_text(f"open({str(marker)!r}, 'w').close()\ndef agent(): pass\n")
    name, params = {
        "named": (f"{code}:agent", "{}"),
        "as a parameter": ("PerTask", f'{{"agent": "{code}:agent"}}'),
        "as a pickle": ("SB3", f'{{"model": "{code}"}}'),
    }[agent]
    study = create(path)
    study.tell({pull.id: 1 for pull in study.ask(99)})
    change = f"json_set(definition, '$.agent', '{name}', '$.params', json('{params}'))"
    rows(path, f"UPDATE study SET definition = {change}")
    assert main(["study", "status", str(path)]) == 0 and "6 results" in capsys.readouterr().out
    assert main(["study", "export", str(path), "--out", str(path.with_name("all.csv"))]) == 0
    assert rb.Study.rescue(path, path.with_name("new")).pulls == 0
    assert not rb.Study.open(path, read_only=True).done and not marker.exists()


@pytest.mark.thorough
def test_status_does_not_wait_behind_a_writer_that_is_planning(path):
    study = create(path)
    study.tell(study.ask(2)[0].id, 1)
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.execute("BEGIN IMMEDIATE")
        script = "import sys, repbandit_gym as rb; print(rb.Study.open(sys.argv[1]).status().pending)"
        assert subprocess.check_output([sys.executable, "-c", script, path], timeout=120).strip() == b"1"


@pytest.mark.skipif(os.name == "nt", reason="it sends a POSIX signal")
@pytest.mark.thorough
def test_a_long_wait_is_announced_and_ends_at_ctrl_c(path):
    create(path)
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as writer:
        writer.execute("BEGIN EXCLUSIVE")
        command = [sys.executable, "-m", "repbandit_gym", "study", "status", path]
        hear_ctrl_c = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **hear_ctrl_c) as status:
            assert "Waiting for another process" in status.stderr.readline()
            status.send_signal(signal.SIGINT)
            assert status.wait(120) == 130


def test_the_checksum_survives_what_sqlite_does_to_numbers(path):
    study = create(path, reward_range=None)
    study.tell([pull.id for pull in study.ask(4)], np.array([-0.0, 3.0, 2.0**53, 5e-324]))
    assert rb.Study.open(path).pulls == 4
