import math

import numpy as np
import pytest
import torch

from torchfpk.compiled import jit, native

WEIGHTS = (0.25, 0.5)


def blend(left, right):
    return WEIGHTS[0] * left + WEIGHTS[1] * math.exp(right)


def smooth(values, out, gain, stride):
    for row in range(0, len(values), stride):
        out[row] = gain * blend(values[row, 0], values[row, 1])
    return out.sum()


def test_a_kernel_computes_what_its_function_does():
    values, out, right = torch.rand(50, 2), np.zeros(50), np.zeros(50)
    kernel = jit.Kernel(smooth)
    assert kernel(values, out, 1.5, 2) == pytest.approx(smooth(values.numpy(), right, 1.5, 2))
    assert out == pytest.approx(right)
    with pytest.raises(RuntimeError, match="smooth"):
        kernel(values, out, 1.5, 0)
    with pytest.raises(TypeError, match="contiguous"):
        kernel(values.T, out, 1.5, 1)


def test_a_change_in_a_helpers_constant_is_another_kernel(monkeypatch):
    arguments = torch.ones(5, 2), np.zeros(5), 1.0, 1
    before, loaded = jit.Kernel(smooth)(*arguments), len(native._LOADED)
    assert jit.Kernel(smooth)(*arguments) == before and len(native._LOADED) == loaded
    monkeypatch.setitem(globals(), "WEIGHTS", (0.3, 0.5))
    assert jit.Kernel(smooth)(*arguments) - before == pytest.approx(5 * 0.05, rel=1e-5)


def store_seven(built):
    def assembly():
        built.append(True)
        return "define void @entry(ptr %words) { store i64 7, ptr %words  ret void }"

    words = np.zeros(1, np.int64)
    native._LOADED.pop(native._name("seven"), None)
    native.routine("seven", assembly)(words.ctypes.data)
    return words[0]


def test_stored_code_is_used_again_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHFPK_CACHE", str(tmp_path))
    built = []
    assert (store_seven(built), store_seven(built), len(built)) == (7, 7, 1)
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-9])
    assert (store_seven(built), store_seven(built), len(built)) == (7, 7, 2)


def test_code_runs_where_it_cannot_be_stored(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHFPK_CACHE", str(tmp_path / "file" / "folder"))
    assert store_seven([]) == 7


def test_a_kernel_need_not_return_anything():
    @jit.Kernel
    def fill(cube, value):
        cube[1, :, 2] = value

    cube = np.zeros((2, 3, 4), np.float32)
    fill(cube, np.float32(2.5))
    assert cube.sum() == cube[1, :, 2].sum() == 7.5
