import json

import numpy as np
import pytest

from torchfpk.errors import InputError
from torchfpk.model.tables.signals import read_signals


@pytest.mark.parametrize("given", [{"file": "data/a.txt"}, "data\\a.txt"])
def test_a_signal_is_read_from_its_file_and_then_stands_alone(tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "a.txt").write_text("0 1\n1 -2\n4 0.5\n")
    tables, written = read_signals({"ground": given}, 4)
    again, rewritten = read_signals(json.loads(json.dumps(written)), 4)
    assert rewritten == written and written["ground"]["source"] == "a.txt"
    for found in (tables, again):
        assert np.array(found["ground"]).tolist() == [[0, 1, 4], [1, -2, 0.5]]


def test_a_record_may_begin_one_sample_late_and_end_by_a_rounding_error_early():
    times = np.cumsum(np.full(100, 0.1))
    assert times[-1] < 10
    assert read_signals({"a": (times, times)}, 10)[0]["a"].abscissae[0] == 0.1


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"a": ([0, 3.9], [1, 1])}, "signals.a: it ends at t = 3.9, before the last snapshot at 4"),
        ({"a": ([1, 9], [1, 1])}, "begins at t = 1"),
        ({"a": ([0, 9], [1, np.nan])}, "entry 1 is not finite"),
        ({"a": {"time": [0, 9], "values": [1, 1]}}, "Did you mean 'times'"),
        (["a.csv"], "map names to tables"),
    ],
)
def test_refusals(signals, message):
    with pytest.raises(InputError, match=message):
        read_signals(signals, 4)
