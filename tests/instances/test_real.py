"""The real instances, and their download from a server on loopback."""

import hashlib
import http.server
import json
import os
import pickle
import threading
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from support import real_table

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.instances import downloads, item_tables, pickles
from repbandit_gym.instances.pools import Pools
from repbandit_gym.instances.selection import shuffled

pytestmark = pytest.mark.slow

CONTENT, PATH = b"task,a,b\n" + b"t,1,2\n" * 5000, "owner/repo/commit/table.csv"
SHARED_ANSWERS = [(3, "law", "C", "C"), (2, "art", "B", "B"), (1, "law", "A", "B")]


@pytest.fixture
def server(monkeypatch, tmp_path):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            served.requests.append(self.path)
            self.send_response(404 if served.fault == "absent" else served.status)
            if served.retry_after:
                self.send_header("Retry-After", served.retry_after)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write({"corrupt": CONTENT[::-1], "cut": CONTENT[:999]}.get(served.fault, CONTENT))

        def log_message(self, *_):
            pass

    served = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    served.requests, served.fault = [], None
    served.status = 200
    served.retry_after = None
    threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("REPBANDIT_DATA", f"http://127.0.0.1:{served.server_port}/mirror")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
    monkeypatch.setattr(downloads, "sources", lambda: {PATH: hashlib.sha256(CONTENT).hexdigest()})
    yield served
    served.shutdown()
    served.server_close()


def test_a_file_is_fetched_once_and_again_if_the_cache_is_damaged(server):
    (path,) = downloads.fetch("owner/")
    assert downloads.fetch("owner/") == [path] and server.requests == [f"/mirror/{PATH}"]
    path.write_bytes(b"damaged")
    assert downloads.fetch("owner/")[0].read_bytes() == CONTENT and len(server.requests) == 2


@pytest.mark.parametrize("fault", ["corrupt", "cut", "absent"])
def test_a_bad_download_leaves_nothing_and_the_next_try_works(server, tmp_path, fault):
    server.fault = fault
    with pytest.raises(rb.InputError, match=r"cannot download table\.csv"):
        downloads.fetch("owner/")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    server.fault = None
    assert downloads.fetch("owner/")[0].read_bytes() == CONTENT


def download_error():
    with pytest.raises(rb.InputError) as error:
        downloads.fetch("owner/")
    return str(error.value)


@pytest.mark.parametrize(
    ("status", "retry_after", "cause", "cure"),
    [
        (404, None, "HTTP 404 Not Found", "correct or unset REPBANDIT_DATA"),
        (410, None, "HTTP 410 Gone", "correct or unset REPBANDIT_DATA"),
        (401, None, "HTTP 401 Unauthorized", "access is denied"),
        (403, None, "HTTP 403 Forbidden", "access is denied"),
        (400, None, "HTTP 400 Bad Request", "check the address"),
        (403, "60", "HTTP 403 Forbidden", "wait 60 s"),
        (429, None, "HTTP 429 Too Many Requests", "wait a few minutes"),
        (429, "120", "HTTP 429 Too Many Requests", "wait 120 s"),
        (503, "Fri, 01 Jan 2100 00:00:00 GMT", "HTTP 503 Service Unavailable", "wait until Fri, 01 Jan 2100"),
        (599, None, "(HTTP 599)", "wait a few minutes"),
    ],
)
def test_an_http_error_names_its_status_and_a_cure_that_fits(server, status, retry_after, cause, cure):
    server.status = status
    server.retry_after = retry_after
    message = download_error()
    assert cause in message and cure in message
    assert ("try again" in message) == cure.startswith("wait")


def test_nobody_is_sent_to_fetch_a_file_from_where_it_is_absent(server, monkeypatch):
    server.status = 404
    assert f"fetch {downloads.BASE_URL}{PATH}" in download_error()
    monkeypatch.setattr(downloads, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.delenv("REPBANDIT_DATA")
    message = download_error()
    assert "no longer published" in message and "fetch http" not in message


def test_a_cache_that_cannot_be_written_is_named(server, tmp_path):
    (tmp_path / "repbandit-gym").write_text("a file in the place of the folder")
    assert "can be written" in download_error()


def test_a_malformed_address_is_not_called_a_wrong_file(server, monkeypatch):
    monkeypatch.setenv("REPBANDIT_DATA", "http://127.0.0.1:port")
    assert "the address is not valid" in download_error()


def test_offline_the_error_says_what_to_put_where_and_that_works(server, tmp_path):
    server.shutdown(), server.server_close()
    with pytest.raises(rb.InputError, match=f"fetch http.*{PATH} and put it at") as error:
        downloads.fetch("owner/")
    place = tmp_path / "repbandit-gym" / PATH
    assert str(place) in str(error.value)
    place.write_bytes(CONTENT)
    assert downloads.fetch("owner/") == [place]


def test_a_folder_is_checked_too(monkeypatch, tmp_path):
    monkeypatch.setenv("REPBANDIT_DATA", str(tmp_path))
    with pytest.raises(rb.InputError, match=r"fetch https://raw.*george\.wheat\.txt and put it at"):
        rb.make_instance("wheat")
    (path,) = (tmp_path / path for path in downloads.sources() if "wheat" in path)
    path.parent.mkdir(parents=True)
    path.write_text("other")
    with pytest.raises(rb.InputError, match="differs from the pinned file"):
        rb.make_instance("wheat")


def upstream(name):
    return sorted(real_table("upstream").rglob(name))


def as_series(instance):
    table = pd.DataFrame(instance.means, instance.task_names, instance.arm_names).stack()
    return table[np.isfinite(table)].to_dict()


@pytest.mark.thorough
def test_the_named_instances_agree_with_the_tables_and_with_pandas():
    block, wheat = rb.make_instance(real_table("wheat_plots.csv")), rb.make_instance("wheat")
    assert as_series(wheat) == pytest.approx(as_series(block)) and wheat.noise_std == pytest.approx(block.noise_std)
    assert as_series(rb.make_instance("openclip")) == as_series(rb.make_instance(real_table("openclip_means.csv")))
    assert rb.make_instance("wheat-all").means.shape == (103, 211)
    assert rb.make_instance("wheat-all", missing="complete").means.size >= 36 * 18
    files = {
        path.name.split("_")[0]: pd.read_csv(path, index_col=0).mean(axis=1) for path in upstream("*_accuracy.csv")
    }
    classifiers = rb.make_instance("classifiers")
    assert as_series(classifiers) == pytest.approx(pd.DataFrame(files).dropna().stack().to_dict())
    assert classifiers.means.shape == (112, 40) and (classifiers.replicates.counts == 30).all()
    assert not classifiers.on_items and (classifiers.pools.sizes == 30).all()
    for path in upstream("*_accuracy.csv")[:3]:
        resamples = pd.read_csv(path, index_col=0).loc[list(classifiers.task_names)].sort_index(axis=1)
        arm = classifiers.arm_names.index(path.name.split("_")[0])
        assert classifiers.pools.rewards[:, arm] == pytest.approx(resamples.to_numpy().ravel())


def test_oats_equals_its_table():
    with np.load(real_table("tables/oats.npz")) as table:
        oats = rb.make_instance("oats")
        assert oats.task_names == tuple(table["task_names"])
        assert oats.arm_names == tuple(table["arm_names"])
        np.testing.assert_allclose(np.where(oats.available, oats.means, np.nan), table["means"])
        assert np.array_equal(oats.replicates.counts, np.isfinite(table["replicates"]).sum(axis=2))
        assert oats.noise_std == pytest.approx(table["noise_std"])
    assert rb.make_instance("oats", missing="complete").complete


def assert_same_pools(instance, expected):
    assert instance.task_names == expected.task_names
    assert instance.arm_names == expected.arm_names
    assert np.array_equal(instance.pools.sizes, expected.pools.sizes)
    assert np.array_equal(instance.pools.rewards, expected.pools.rewards)


def assert_runs_on_items(name, instance):
    env = gym.make("RepBAI-v0", instance=name, epsilon=0.02)
    assert np.array_equal(env.unwrapped.problem.num_items, instance.pools.sizes)
    assert env.unwrapped.problem.reward_range == (0, 1)


def test_open_llm_equals_its_table():
    table = pd.read_csv(real_table("items/open_llm.csv.gz"), index_col=["task", "item"])
    instance = rb.make_instance("open-llm")
    assert instance.arm_names == tuple(table.columns)
    assert np.array_equal(np.repeat(instance.task_names, instance.pools.sizes), table.index.get_level_values("task"))
    assert np.array_equal(instance.pools.rewards, table)
    assert instance.pools.costs is None
    assert_runs_on_items("open-llm", instance)


@pytest.mark.parametrize("name", ["swe-bench", "asp-solvers"])
def test_an_instance_with_prices_equals_its_table(name):
    table = pd.read_csv(real_table(f"items/{name.replace('-', '_')}.csv.gz"))
    instance = rb.make_instance(name)
    assert instance.pools.rewards.size == len(table)
    for column, found in (("reward", instance.pools.rewards), ("cost", instance.pools.costs)):
        wide = table.pivot(index=["task", "item"], columns="arm", values=column)
        for task, task_name in enumerate(instance.task_names):
            expected = wide.loc[task_name, list(instance.arm_names)]
            # The table's costs are rounded.
            np.testing.assert_allclose(found[instance.pools.tasks == task], expected, rtol=1e-5, atol=1e-6)
    assert_runs_on_items(name, instance)


def test_mmlu_pro_equals_its_table(monkeypatch, tmp_path):
    table = real_table("mmlu_pro/items.csv")
    folder = Path(os.environ.get("REPBANDIT_TEST_MMLU_PRO", os.environ["REPBANDIT_DATA"]))
    if not (folder / "TIGER-AI-Lab").exists():
        pytest.skip("set REPBANDIT_TEST_MMLU_PRO to a data folder that holds MMLU-Pro's 95 MB of archives")
    monkeypatch.setenv("REPBANDIT_DATA", str(folder))
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / name)
    assert_same_pools(rb.make_instance("mmlu-pro"), rb.make_instance(table, item_column="question_id"))


def test_the_pins_are_those_of_the_tables():
    listed = real_table("upstream/SHA256SUMS").read_text() + real_table("mmlu_pro/SHA256SUMS").read_text()
    pins = {path: digest for digest, path in map(str.split, listed.splitlines())}
    assert downloads.sources().items() <= pins.items()
    assert downloads.pinned("TIGER-AI-Lab/").keys() == {path for path in pins if "MMLU-Pro" in path}


@pytest.mark.parametrize(("name", "other"), [("wheat", "oats"), ("oats", "wheat")])
def test_a_trial_does_not_ask_for_the_other_one_in_its_repository(monkeypatch, tmp_path, name, other):
    monkeypatch.setenv("REPBANDIT_DATA", str(tmp_path))
    with pytest.raises(rb.InputError, match=rf"\.{name}\.txt") as error:
        rb.make_instance(name)
    assert f".{other}.txt" not in str(error.value)


@pytest.fixture
def publish(monkeypatch, tmp_path):
    """A function that pins a mock of a model's MMLU-Pro archive, from rows of (question, subject, key, prediction)."""
    pins = {}

    def publish_model(model, rows):
        name = f"TIGER-AI-Lab/MMLU-Pro/commit/model_outputs_{model}_5shots.zip"
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        answers = [dict(zip(("question_id", "src", "answer", "pred"), row, strict=True)) for row in rows]
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("answers.json", json.dumps(answers))
        pins[name] = hashlib.sha256(path.read_bytes()).hexdigest()

    monkeypatch.setenv("REPBANDIT_DATA", str(tmp_path))
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setattr(downloads, "sources", lambda: pins)
    publish_model("a", [(1, "law", "A", "A"), (2, "art", "B", None), (3, "law", "C", "D"), (4, "art", "A", "A")])
    publish_model("b", [(5, "art", "A", "A"), (4, "art", "B", "B"), *SHARED_ANSWERS])
    return publish_model


def test_mmlu_pro_keeps_the_questions_that_all_models_share_with_one_key(publish):
    instance = rb.make_instance("mmlu-pro", rank=1)
    pools = [[[1, 0], [0, 1]], [[0, 1]]]
    assert_same_pools(instance, rb.BAIInstance.of_items(pools, task_names=["law", "art"], arm_names="ab"))
    assert instance.rank == 1
    assert_runs_on_items("mmlu-pro", instance)


def test_a_cached_table_needs_no_sources_until_a_pin_changes(publish, monkeypatch):
    first = rb.make_instance("mmlu-pro")
    with monkeypatch.context() as patch:
        patch.setattr(item_tables, "fetch", lambda prefix: pytest.fail("the sources were read again"))
        assert_same_pools(rb.make_instance("mmlu-pro"), first)
    publish("a", SHARED_ANSWERS)
    assert rb.make_instance("mmlu-pro").means.tolist() == [[0.5, 0.5], [1, 1]]


@pytest.mark.parametrize("kept_bytes", [0, 3, 300])
def test_a_damaged_table_is_made_again(publish, tmp_path, kept_bytes):
    first = rb.make_instance("mmlu-pro")
    (cached,) = tmp_path.rglob("*.npz")
    cached.write_bytes(cached.read_bytes()[:kept_bytes])
    assert_same_pools(rb.make_instance("mmlu-pro"), first)
    assert cached.stat().st_size > kept_bytes


def test_a_table_that_cannot_be_cached_is_still_made(publish, tmp_path):
    (tmp_path / "cache").write_text("a file in the place of the folder")
    with pytest.warns(UserWarning, match="cannot cache mmlu-pro.*can be written"):
        assert rb.make_instance("mmlu-pro").num_tasks == 2


def test_a_pickle_is_never_run(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    path = tmp_path / "scores.jbl"
    path.write_bytes(pickle.dumps([MakesAFolder()], protocol=4))
    for read in (pickles.read_names, pickles.read_matrix):
        with pytest.raises(rb.InputError, match=r"scores\.jbl is not"):
            read(path)
    assert not (tmp_path / "ran").exists()


def test_prices_follow_shuffling_and_saving(tmp_path):
    rewards = np.arange(24.0).reshape(6, 4)
    pools = Pools([1, 3, 2], rewards, costs=rewards + 100)
    mixed, _ = shuffled(rb.BAIInstance(np.eye(4), pools.means, pools=pools), seed=1)
    assert not np.array_equal(mixed.pools.rewards, rewards)
    assert np.array_equal(mixed.pools.costs, mixed.pools.rewards + 100)
    rb.save_instance(mixed, tmp_path / "priced.npz")
    assert np.array_equal(rb.load_instance(tmp_path / "priced.npz").pools.costs, mixed.pools.costs)
    with pytest.raises(rb.InputError, match="pass the rewards' shape"):
        Pools([6], rewards, costs=rewards.T)


def run(capsys, table, *flags):
    assert (
        main(["run", "--agent", "IndRAGE", "--param", "constants=tight", "--json", "--table", str(table), *flags]) == 0
    )
    return json.loads(capsys.readouterr().out)


def test_the_unedited_files_run_with_options_alone(capsys):
    (wheat,), (clip,) = upstream("george.wheat.txt"), upstream("openclip_results.csv")
    trial = pd.read_csv(wheat, sep="\t")
    trial["task"] = trial["loc"] + "/" + trial["year"].astype(str)
    scores = pd.read_csv(clip)
    scores.index = scores["name"] + "/" + scores["pretrained"]
    columns = ["--task-column", "loc", "year", "--arm-column", "gen", "--reward-column", "yield"]
    drop = scores.columns[2:5].tolist()
    for facts, means in [
        (
            run(capsys, wheat, *columns, "--epsilon", "50"),
            trial.pivot_table("yield", "task", "gen").rename(columns=str),
        ),
        (
            run(capsys, clip, "--transpose", "--drop-columns", *drop, "--noise-std", "0.01", "--epsilon", "0.002"),
            scores.iloc[:, 5:].T,
        ),
    ]:
        assert facts["correct"] and facts["answer"].keys() == set(means.index)
        assert facts["means"] == pytest.approx([means.loc[task, arm] for task, arm in facts["answer"].items()])
        assert np.add(facts["means"], facts["regrets"]) == pytest.approx(means.max(axis=1)[list(facts["answer"])])


def test_the_list_gives_credit_and_licence(capsys, monkeypatch):
    assert main(["list"]) == 0
    assert "tsml-eval" in capsys.readouterr().out.partition("  classifiers  BSD-3-Clause\n")[2].partition("Agents")[0]
    monkeypatch.setenv("COLUMNS", "250")
    assert main(["list"]) == 0
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.strip().startswith("classifiers"))
    assert "tsml-eval" in line and "BSD-3-Clause" in line
