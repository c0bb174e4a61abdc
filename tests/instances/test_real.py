"""The real instances, and their download from a server on loopback."""

import hashlib
import http.server
import json
import threading

import numpy as np
import pandas as pd
import pytest
from support import real_table

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.instances import downloads

CONTENT, PATH = b"task,a,b\n" + b"t,1,2\n" * 5000, "owner/repo/commit/table.csv"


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
