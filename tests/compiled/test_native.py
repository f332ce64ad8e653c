import numpy as np

from torchfpk.compiled import native


def store(number):
    assembly = f"define void @entry(ptr %words) {{ store i64 {number}, ptr %words  ret void }}"
    words = np.zeros(1, np.int64)
    native._LOADED.pop(native._name(assembly), None)
    native.routine(assembly)(words.ctypes.data)
    return words[0]


def test_stored_code_is_used_again_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHFPK_CACHE", str(tmp_path))
    built, build = [], native._compile
    monkeypatch.setattr(native, "_compile", lambda text: built.append(text) or build(text))
    assert (store(7), store(7), len(built)) == (7, 7, 1)
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert (store(7), store(7), len(built)) == (7, 7, 2)
    assert (store(8), len(built)) == (8, 3)


def test_code_runs_where_it_cannot_be_stored(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHFPK_CACHE", str(tmp_path / "file" / "folder"))
    assert store(7) == 7
