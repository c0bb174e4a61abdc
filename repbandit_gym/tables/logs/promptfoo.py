"""The JSON output of promptfoo, which has a result for each test, prompt and provider."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...util import checks
from .log import Grade, Log, as_a_log_of, hash_of, json_of

_START = re.compile(r'\s*\{.*?"results"\s*:\s*\{', re.DOTALL)
_FAILED_BY_AN_ERROR = 2  # A result's `failureReason` is 1 if an assertion failed.
_LONGEST_LABEL = 40


def read(path: Path, head: str) -> Log | None:
    """Read the file if it is promptfoo's output. `head` is its beginning."""
    if not (_START.match(head) and ('"evalId"' in head or '"promptIdx"' in head)):
        return None
    with as_a_log_of("promptfoo", path):
        whole = json_of(path)
        if "results" not in whole.get("results", ()):
            return None
        task = (whole.get("config") or {}).get("description") or "promptfoo"
        results = whole["results"]["results"]
        arms = _arms_of(results)
        log = Log(path, usual_metric="pass")
        graded = [result for result in results if int(result.get("failureReason") or 0) != _FAILED_BY_AN_ERROR]
        for result in graded:
            test = result["testCase"]
            question = hash_of([test.get("vars"), test.get("assert")])
            rewards = (result.get("namedScores") or {}) | {"pass": result["success"], "score": result["score"]}
            arm = arms[result["promptIdx"]]
            for metric, reward in rewards.items():
                log.grades.append(Grade(task, arm, str(result["testIdx"]), float(reward), question, metric))
    if len(graded) < len(results):
        log.notes.append(f"Skipped {checks.counted(len(results) - len(graded), 'call')} of {path.name} with an error")
    return log


def _arms_of(results: list[Mapping[str, Any]]) -> dict[int, str]:
    """Name each column of promptfoo's table by its provider, and by its prompt too if the provider has several."""
    columns = {result["promptIdx"]: result for result in results}
    providers = {column: own["provider"].get("label") or own["provider"]["id"] for column, own in columns.items()}
    prompts_of = defaultdict(set)
    for column, own in columns.items():
        prompts_of[providers[column]].add(own["prompt"]["label"])
    names = dict(providers)
    for column, own in columns.items():
        if len(prompts_of[providers[column]]) > 1:
            names[column] += f": {own['prompt']['label'][:_LONGEST_LABEL]}"
    uses = Counter(names.values())
    return {column: name if uses[name] == 1 else f"{name} (column {column + 1})" for column, name in names.items()}
