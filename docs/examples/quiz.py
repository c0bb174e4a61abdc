"""A task for Inspect, and three mock models that add two numbers, of which the weaker ones often slip."""

import random

from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.model import ModelOutput, ModelUsage, get_model
from inspect_ai.scorer import match


@task
def sums(size=200):
    """Ask for the sums of random pairs of numbers."""
    rng = random.Random(0)
    pairs = [(rng.randrange(1000), rng.randrange(1000)) for _ in range(size)]
    return Task([Sample(f"{a} + {b}", target=str(a + b)) for a, b in pairs], scorer=match(numeric=True), name="sums")


def mock_model(name, accuracy):
    """Make a model that answers about this share of the questions rightly, and always the same ones."""

    def answer(messages, *_):
        question = messages[-1].text
        is_right = random.Random(name + question).random() < accuracy
        output = ModelOutput.from_content(name, str(sum(map(int, question.split("+"))) + (not is_right)))
        output.usage = ModelUsage(input_tokens=3, output_tokens=1, total_tokens=4)
        return output

    return get_model(f"mockllm/{name}", custom_outputs=answer)


MODELS = {f"mockllm/{name}": mock_model(name, share) for name, share in (("large", 0.9), ("small", 0.6), ("tiny", 0.3))}
