"""Reading large tables, and refusing those past a limit. Each is read in a process of its own."""

from measure import row, run_sections  # isort: skip

import gzip
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

READ = """
import sys, time
import pandas
start = time.perf_counter()
if sys.argv[2] == "pandas":
    pandas.read_csv(sys.argv[1], dtype=object)
else:
    import repbandit_gym as rb
    try:
        rb.make_instance(sys.argv[1])
    except rb.InputError as error:
        assert ("limit" in str(error) or "1,000,000" in str(error)) and sys.argv[2] == "refuse", error
    else:
        assert sys.argv[2] == "read"
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def read(content, how):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "table").write_bytes(content)
        script = READ if how == "pandas" else READ.replace("import pandas", "")
        seconds, peak = subprocess.check_output([sys.executable, "-c", script, f"{folder}/table", how]).split()
    return float(seconds), float(peak) / 1024


def wide(tasks, arms):
    values = np.random.default_rng(0).random((tasks, arms)).round(5).tolist()
    header = ",".join(["task", *(f"a{arm}" for arm in range(arms))])
    return "\n".join([header, *(f"t{task}," + ",".join(map(str, own)) for task, own in enumerate(values))]).encode()


def long(rows, tasks, arms):
    values = np.random.default_rng(0).random(rows).round(5).tolist()
    lines = (f"t{index // arms % tasks},a{index % arms},{value}" for index, value in enumerate(values))
    return "\n".join(["task,arm,reward", *lines]).encode()


def loading():
    for name, content in (("wide", wide(10_000, 100)), ("long", long(333_333, 1000, 100))):
        ours, theirs = read(content, "read")[0], read(content, "pandas")[0]
        row(f"a million cells, {name}: times pandas' text", ours / theirs, most=12, detail=f"{ours:.2f} s")


def refusing():
    cases = {
        "95 MiB of short rows": b"1,2\n" * (95 * 2**18),
        "95 MiB in one line": b'"a",' * (95 * 2**18),
        "gzip of 1 GiB": gzip.compress(b"1,2\n" * 2**24, 1) * 16,
        "4.8 million cells, too many arms": wide(1600, 3000),
        "the same, long": long(1_600_000, 1000, 3000),
        "the same, long, with quoted names": re.sub(rb"([ta])(\d+)", rb'"\1 \2"', long(1_600_000, 1000, 3000)),
        "the same, too many tasks": wide(1_200_000, 3),
    }
    for name, content in cases.items():
        seconds, peak = read(content, "refuse")
        row(f"{name}: seconds", seconds, most=3)
        row(f"{name}: MiB", peak, most=500)


if __name__ == "__main__":
    run_sections(loading, refusing)
