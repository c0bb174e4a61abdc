"""Inspect's logs: one JSON object, or a zip archive with the suffix .eval and a member for each sample."""

import contextlib
import importlib
import json
import math
import re
import sys
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ...util import checks
from ...util.errors import InputError
from .. import sheets
from .log import Grade, Log, as_a_log_of, hash_of, json_of

ARM_KEY = "repbandit_arm"
"""The key of a log's metadata under which a study gives the arm's name, which need not be the model's."""
# The header of a finished run, and that of one that was killed.
_HEADERS = ("header.json", "_journal/start.json")
_JSON_START = re.compile(r'\s*\{.*?"eval"\s*:\s*\{', re.DOTALL)
# Correct, partly correct, incorrect and no answer, and the words that Inspect takes in any letter case.
_LETTERS = {"C": 1.0, "P": 0.5, "I": 0.0, "N": 0.0}
_WORDS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_SETTINGS = ("model_args", "model_generate_config", "solver_args")


def read(path: Path, head: str) -> Log | None:
    """Read the file if it is a log of Inspect. `head` is its beginning."""
    if head.startswith("PK") and (path.suffix == ".eval" or "_journal/" in head or "header.json" in head):
        with as_a_log_of("Inspect", path):
            return _read_archive(path)
    if _JSON_START.match(head) and '"task_id"' in head and '"run_id"' in head:
        with as_a_log_of("Inspect", path):
            whole = json_of(path)
            return _log_of(path, whole, whole.get("samples") or []) if "task_id" in whole.get("eval", ()) else None
    return None


def _read_archive(path: Path) -> Log | None:
    if sys.version_info < (3, 14):
        importlib.import_module("zipfile_zstd")  # It teaches zipfile the compression that Inspect uses.
    with zipfile.ZipFile(path) as archive:

        def parsed(name: str) -> Any:
            if archive.getinfo(name).file_size > sheets.MAX_BYTES:
                raise InputError(f"{path}: {name} passes the limit of 100 MiB; write the scores to a table instead")
            return json.loads(archive.read(name))

        names = dict.fromkeys(archive.namelist())  # A sample that was written again counts once, in its last form.
        headers = [name for name in _HEADERS if name in names]
        if not headers:
            return None
        samples = (parsed(name) for name in names if name.startswith("samples/") and name.endswith(".json"))
        return _log_of(path, parsed(headers[0]), samples)


def _log_of(path: Path, header: Mapping[str, Any], samples: Iterable[Mapping[str, Any]]) -> Log:
    run = header["eval"]
    arm = (run.get("metadata") or {}).get(ARM_KEY, run["model"])
    log = Log(path, settings={"solver": run.get("solver")}, task_settings=run.get("task_args") or {})
    if ARM_KEY in (run.get("metadata") or {}):
        log.notes.append("Some logs are a study's, which chose when to stop. For intervals and savings, see its report")
    for group in _SETTINGS:
        log.settings |= run.get(group) or {}
    unscored = 0
    for sample in samples:
        values = {name: score["value"] for name, score in (sample.get("scores") or {}).items()}
        if not values or sample.get("error") or sample.get("invalidation"):
            unscored += 1
            continue
        question = question_of(sample)
        for metric, reward in rewards_of(values):
            grade = Grade(run["task"], arm, str(sample["id"]), reward, question, metric, epoch=str(sample["epoch"]))
            log.grades.append(grade)
    if unscored:
        log.notes.append(
            f"Skipped {checks.counted(unscored, 'sample')} of {path.name} with an error, or without a valid score"
        )
    if header.get("status") != "success":
        log.notes.append(f"The run of {path.name} did not finish")
    return log


def rewards_of(values: Mapping[str, Any]) -> Iterator[tuple[str, float | str | None]]:
    """Give the metrics and rewards of one sample, from each scorer's value. A mapping holds several metrics."""
    for scorer, value in values.items():
        if isinstance(value, Mapping):
            yield from ((f"{scorer}.{key}", _reward_of(part)) for key, part in value.items())
        else:
            yield scorer, _reward_of(value)


def _reward_of(value: Any) -> float | str | None:
    """Read a value as Inspect does. It gives 0 for an unknown text, which is kept here, so that it can be refused."""
    if value is None:
        return None
    if isinstance(value, str) and (value in _LETTERS or value.lower() in _WORDS):
        return _LETTERS[value] if value in _LETTERS else _WORDS[value.lower()]
    with contextlib.suppress(TypeError, ValueError):
        return None if math.isnan(float(value)) else float(value)
    return str(value)


def question_of(sample: Mapping[str, Any]) -> str:
    """Hash a sample's text, choices and right answers. Tasks shuffle choices, so their order is left out."""
    prompt = sample["input"]
    if not isinstance(prompt, str):
        prompt = [[message["role"], _text_of(message["content"])] for message in prompt]
    choices = sample.get("choices") or []
    by_letter = {chr(ord("A") + place): choice for place, choice in enumerate(choices)}
    targets = [sample["target"]] if isinstance(sample["target"], str) else sample["target"]
    return hash_of([prompt, sorted(choices), sorted(by_letter.get(target, target) for target in targets)])


def _text_of(content: Any) -> str:
    return content if isinstance(content, str) else "\n".join(part.get("text", "") for part in content)
