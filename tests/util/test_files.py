"""A write that fails leaves the folder as it was."""

import errno
import os

import pytest

import repbandit_gym as rb
from repbandit_gym.cli import main
from repbandit_gym.util.files import replacing


@pytest.mark.parametrize("error", [OSError, ValueError, KeyboardInterrupt, SystemExit])
def test_an_interrupted_write_keeps_the_old_file_and_leaves_no_other(tmp_path, error):
    path = tmp_path / "results.csv"
    path.write_text("old")
    with pytest.raises(error), replacing(path) as file:
        file.write(b"new")
        raise error
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_a_file_that_cannot_take_its_place_is_removed(tmp_path):
    folder = tmp_path / "taken"
    folder.mkdir()
    with pytest.raises(OSError), replacing(folder) as file:
        file.write(b"new")
    assert list(tmp_path.iterdir()) == [folder]


def test_an_export_to_a_full_disk_leaves_nothing(tmp_path, monkeypatch, capsys):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    study = tmp_path / "trial.study"
    rb.Study.create(study, ["north"], ["x", "y"], agent="CertifiedRepBAI", noise_std=1, epsilon=0.5)
    folder = tmp_path / "exports"
    folder.mkdir()
    monkeypatch.setattr(os, "fsync", fail)
    assert main(["study", "export", str(study), "--out", str(folder / "results.csv")]) == 2
    assert "No space left" in capsys.readouterr().err
    assert not list(folder.iterdir())
