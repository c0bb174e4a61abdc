"""A task for lm-evaluation-harness: choose a word's opposite, from it and another word."""

import datasets

PAIRS = [
    *[("hot", "cold"), ("big", "small"), ("fast", "slow"), ("early", "late"), ("wet", "dry"), ("rich", "poor")],
    *[("hard", "soft"), ("full", "empty"), ("young", "old"), ("strong", "weak"), ("happy", "sad"), ("high", "low")],
]
QUESTIONS = [
    {"word": word, "choices": [opposite, other], "label": 0}
    for word, opposite in PAIRS
    for _, other in PAIRS
    if other != opposite
]
TASK = {
    "task": "opposites",
    "custom_dataset": lambda **_: datasets.DatasetDict(test=datasets.Dataset.from_list(QUESTIONS)),
    "test_split": "test",
    "output_type": "multiple_choice",
    "doc_to_text": "What is the opposite of {{word}}?",
    "doc_to_choice": "choices",
    "doc_to_target": "label",
    "metric_list": [{"metric": "acc", "aggregation": "mean", "higher_is_better": True}],
}
