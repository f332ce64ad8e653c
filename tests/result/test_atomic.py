import os

import pytest

from torchfpk import InputError
from torchfpk.result.atomic import atomic


@pytest.fixture(params=["hard links", "none"])
def folder(request, tmp_path, monkeypatch):
    def unsupported(source, target):
        raise PermissionError("no hard links on this file system")

    if request.param == "none":
        monkeypatch.setattr(os, "link", unsupported)
    return tmp_path


def test_the_file_appears_at_the_end_with_ordinary_permissions(folder):
    with atomic(folder / "new", overwrite=False) as draft:
        draft.write_text("whole")
        assert not (folder / "new").exists()
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"new": "whole"}
    (folder / "ordinary").touch()
    assert (folder / "new").stat().st_mode == (folder / "ordinary").stat().st_mode


def test_a_writer_that_came_in_between_keeps_its_file(folder):
    with pytest.raises(InputError, match="exists"), atomic(folder / "a", overwrite=False) as draft:
        draft.write_text("ours")
        (folder / "a").write_text("theirs")
    assert [path.read_text() for path in folder.iterdir()] == ["theirs"]


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "a", overwrite=True) as draft:
        draft.write_text("ha")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
