"""Studies through the real lm-evaluation-harness, with a small real model, and the logs that it writes."""

import runpy
import zlib

import pytest
from support import EXAMPLES

import repbandit_gym as rb

lm_eval = pytest.importorskip("lm_eval")
pytestmark = pytest.mark.harness

from lm_eval.loggers import EvaluationTracker  # noqa: E402
from lm_eval.models.dummy import DummyLM  # noqa: E402
from lm_eval.models.huggingface import HFLM  # noqa: E402
from lm_eval.tasks import TaskManager  # noqa: E402

FLAN = "google/flan-t5-small"
OPPOSITES = runpy.run_path(str(EXAMPLES / "opposites.py"))["TASK"]
TASK = OPPOSITES | {"process_docs": lambda docs: docs.select(range(0, 132, 3)), "fewshot_split": "test"}
SETTINGS = {"epsilon": 0.1, "delta": 0.2, "seed": 1, "min_batch": 30}


class Checksum(DummyLM):
    """A model whose likelihoods change with every letter of the prompt."""

    def loglikelihood(self, requests, disable_tqdm=False):
        return [(-zlib.crc32("".join(request.args).encode()) / 2**32, False) for request in requests]


def evaluate_in_full(name, model, folder):
    """Write the logs as lm-eval's command does, and give its accuracy."""
    tracker = EvaluationTracker(output_path=str(folder))
    output = lm_eval.simple_evaluate(
        model,
        model_args=f"pretrained={name}",
        tasks=[dict(TASK)],
        num_fewshot=1,
        bootstrap_iters=0,
        evaluation_tracker=tracker,
        task_manager=TaskManager(include_defaults=False),
    )
    samples = output.pop("samples")
    tracker.save_results_aggregated(results=output, samples=samples)
    tracker.save_results_samples(task_name="opposites", samples=samples["opposites"])
    return output["results"]["opposites"]["acc,none"]


def test_a_few_shot_study_equals_one_on_the_logs_of_a_full_run(tmp_path):
    models = {FLAN: HFLM(FLAN, device="cpu", batch_size=32), "checksum": Checksum()}
    accuracies = {name: evaluate_in_full(name, model, tmp_path / "logs") for name, model in models.items()}
    instance = rb.make_instance(tmp_path / "logs")
    assert dict(zip(instance.arm_names, instance.means[0], strict=True)) == pytest.approx(accuracies)

    loads = []
    loaders = {name: lambda name=name: loads.append(name) or models[name] for name in models}
    harness = rb.LmEvalHarness(dict(TASK), loaders, num_fewshot=1)
    study = harness.study(tmp_path / "live", **SETTINGS)
    harness.run(study, progress=False)
    on_the_table = harness.study(tmp_path / "table", **SETTINGS)
    on_the_table.add(tmp_path / "logs")
    on_the_table.run(lambda *_: pytest.fail("the logs have every result"), progress=False)
    live, cached = study.results(), on_the_table.results()
    assert all(live[name] == cached[name] for name in ("arm", "item", "reward"))
    assert study.answers == on_the_table.answers and study.certified == {"opposites": True}
    assert max(live["round"]) > 1 and max(map(loads.count, models)) <= max(live["round"])


def test_the_metric_is_settled_before_any_model_is_loaded():
    two = [*TASK["metric_list"], {"metric": "f1", "aggregation": "f1", "higher_is_better": True}]
    with pytest.raises(rb.InputError, match="has the metrics acc, f1; choose one with `metric`"):
        rb.LmEvalHarness(TASK | {"metric_list": two}, ["a", "b"])
    with pytest.raises(rb.InputError, match="no mean over questions"):
        rb.LmEvalHarness(TASK | {"metric_list": two}, ["a", "b"], metric="f1")
    with pytest.raises(rb.InputError, match="has the metrics acc;"):
        rb.LmEvalHarness(dict(TASK), ["a", "b"], metric="acc_norm")
    with pytest.raises(rb.InputError, match="sets `use_cache` itself"):
        rb.LmEvalHarness(dict(TASK), ["a", "b"], use_cache="cache")
