import json
import os
import subprocess
import sys
import textwrap

import pytest
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results, report
from repbandit_gym.util.fingerprints import hash_object

pytestmark = pytest.mark.slow

AGENT = """
class Agent:
    def reset(self, problem, rng):
        self.left, self.tasks = pulls(), problem.num_tasks
    def act(self, observation):
        return (0, 0) if self.left else None
    def observe(self, observation, action, reward):
        self.left -= 1
    def recommend(self):
        return [0] * self.tasks
"""


def write(folder, pulls, body="return COUNT"):
    folder.mkdir(exist_ok=True)
    (folder / "beside.py").write_text(f"COUNT = {pulls}\n")
    (folder / "agent.py").write_text(f"from beside import COUNT\ndef pulls():\n    {body}\n{AGENT}")
    return f"{folder}/agent.py:Agent"


def experiment(*names, runs=2):
    agents = [{"name": name, "label": str(number)} for number, name in enumerate(names)]
    return {"runs": runs, "lower_bound": False, "env": {"id": "RepBAI-v0", "num_tasks": 2}, "agents": agents}


def pulls_in(folder, label="0"):
    return [record["samples"] for record in read_results(folder) if record["agent"] == label]


@pytest.mark.thorough
def test_edited_code_is_flagged_refused_and_made_again_on_request(tmp_path):
    both, out = experiment(write(tmp_path / "code", 1), "IndRAGE"), tmp_path / "out"
    bench(both, out, jobs=1)
    assert "CODE CHANGED" not in report(out) and str(tmp_path) not in json.dumps(files_in(out))
    write(tmp_path / "code", 22)
    assert report(out).count("CODE CHANGED SINCE") == 1
    with pytest.raises(rb.InputError, match=r"code of '0' has changed.*--redo-changed"):
        bench(both, out)
    assert pulls_in(out) == [1, 1] and bench(both, out, jobs=1, redo_changed=True).new == 2
    assert pulls_in(out) == [22, 22] and "CODE CHANGED" not in report(out)
    assert (out / "superseded.jsonl").read_text().count('"samples": 1,') == 2


def files_in(folder):
    return [agent["files"] for agent in json.loads((folder / "experiment.json").read_text())["agents"].values()]


def test_an_edit_in_mid_benchmark_mixes_no_versions(tmp_path):
    edit = f"open({str(tmp_path / 'beside.py')!r}, 'a').write('COUNT = 5\\n'); return COUNT"
    with pytest.raises(rb.InputError, match=r"beside\.py was edited during the benchmark"):
        bench(experiment(write(tmp_path, 1, edit), "IndRAGE", runs=3), tmp_path / "out", jobs=1)
    assert pulls_in(tmp_path / "out") == [] and len(pulls_in(tmp_path / "out", "1")) == 3


@pytest.mark.thorough
def test_two_versions_with_the_same_file_names_stay_apart_also_in_spawned_pools(tmp_path):
    pool = "import multiprocessing as m; return m.get_context('spawn').Pool(1).apply(count)\ndef count(): return "
    names = [write(tmp_path / own, count, f"{pool}{count} * 10") for own, count in (("a", 1), ("b", 2))]
    names += [write(tmp_path / own, count) for own, count in (("c", 3), ("d", 4))]
    bench(experiment(*names, runs=1), tmp_path / "out", jobs=1)
    assert [pulls_in(tmp_path / "out", label) for label in "0123"] == [[10], [20], [3], [4]]


@pytest.mark.thorough
def test_a_numba_cache_leaves_the_file_importable(tmp_path):
    (tmp_path / "fast.py").write_text(f"import numba\n@numba.njit(cache=True)\ndef pulls():\n    return 3\n{AGENT}")
    load = "import repbandit_gym as rb, sys; type(rb.make_agent(sys.argv[1])).reset.__globals__['pulls']()"
    subprocess.run([sys.executable, "-c", load, f"{tmp_path}/fast.py:Agent"], check=True)
    assert list(tmp_path.rglob("*.nbi"))
    subprocess.run([sys.executable, "-c", "import fast; assert fast.pulls() == 3"], cwd=tmp_path, check=True)


@pytest.mark.thorough
def test_classes_of_a_script_run_and_resume(tmp_path):
    def run(padding, count):
        head = f"{padding}import functools\n@functools.cache\ndef pulls(): return {count}\n{AGENT}"
        script = head + textwrap.dedent("""
            import repbandit_gym as rb
            from repbandit_gym.bench import bench
            def build():
                return rb.make_instance(num_tasks=2)
            agents = [{"name": Agent}, {"name": "PerTask", "params": {"agent": "__main__:Agent"}}]
            print(bench({"runs": 1, "env": {"id": "RepBAI-v0", "instance": build}, "agents": agents}, "out", jobs=1))
        """)
        return subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)

    assert "new=2, failed=0" in run("", 3).stdout and "new=0" in run("# Moved.\n", 3).stdout
    assert pulls_in(tmp_path / "out", "Agent") == [3] and pulls_in(tmp_path / "out", "PerTask") == [6]
    assert "has changed" in run("", 4).stderr


@pytest.mark.parametrize(
    "change",
    [
        "SCALE = 3",
        "def helper(x=2): return x",
        "Base.size = 2",
        "TABLE[0] = 1",
        "BOUND = functools.partial(max, 2)",
        "RNG = np.random.default_rng(1)",
    ],
)
def test_a_fingerprint_follows_what_a_class_uses(change):
    namespace = {"__name__": "notebook"}
    source = """
import functools
import numpy as np
SCALE, TABLE, BOUND, RNG = 2, np.zeros(9999), functools.partial(max, 1), np.random.default_rng(0)
def helper(x=1): return x
class Base: size = 1
class Mine(Base):
    def act(self): return [super().size * SCALE * helper() + TABLE + BOUND(RNG.random()) for _ in "a"]
"""
    exec(source, namespace)
    before = hash_object(namespace["Mine"])
    exec(f"\n\n{source}\nUNUSED = 1", namespace)
    assert hash_object(namespace["Mine"]) == before
    exec(change, namespace)
    assert hash_object(namespace["Mine"]) != before


def test_a_drive_letter_is_no_module():
    with pytest.raises(rb.InputError, match="names a file but no class"):
        rb.make_agent(r"C:\a.py")
    with pytest.raises(rb.InputError, match="FileNotFoundError"):
        rb.make_agent(r"C:\a.py:Agent")


@pytest.mark.thorough
def test_make_names_an_old_python_and_replaces_what_it_left(tmp_path):
    def make(python):
        command = ["make", "-f", ROOT / "Makefile", "venv", f"PYTHON={python}", "VENV=.venv"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    assert "older than 3.11" in make("false").stderr and not os.listdir(tmp_path)
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    (tmp_path / ".venv" / "pyvenv.cfg").touch()
    (tmp_path / ".venv" / "bin" / "python").symlink_to("/bin/false")
    assert make(sys.executable).returncode == make("false").returncode == 0
