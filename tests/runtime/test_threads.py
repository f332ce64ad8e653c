import signal
import threading
import time

import pytest
import torch

from torchfpk.runtime import backend, threads


@pytest.fixture(params=["torch's", "new"], autouse=True)
def three_threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if request.param == "new":
        monkeypatch.setattr(threads, "_openmp", lambda: None)


@pytest.mark.parametrize(
    ("limits", "lengths"),
    [({}, [4, 4, 2]), ({"least": 5}, [5, 5]), ({"least": 11}, [10]), ({"most": 3}, [3, 3, 3, 1])],
)
def test_the_parts_cover_the_range_once(limits, lengths):
    parts = []
    threads.spread(parts.append, 10, **limits)
    parts.sort(key=lambda part: part.start)
    assert [i for part in parts for i in part] == list(range(10))
    assert list(map(len, parts)) == lengths


def test_the_parts_run_at_once_in_the_callers_modes():
    meeting, seen = threading.Barrier(3, timeout=60), []

    def task(part):
        meeting.wait()
        inner = set()
        threads.spread(lambda _: inner.add(threading.get_ident()), 9, most=1)
        chosen = backend.compiled("loop", True, True)
        seen.append((inner == {threading.get_ident()}, chosen, torch.is_inference_mode_enabled()))

    with backend.using("torch"), torch.inference_mode():
        threads.spread(task, 3)
    assert seen == [(True, False, True)] * 3


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_stops_every_thread_and_is_passed_on(error):
    meeting, deadline = threading.Barrier(3, timeout=60), time.monotonic() + 60
    caller, begun = threading.get_ident(), []

    def task(part):
        begun.append(part)
        meeting.wait()
        if threading.get_ident() != caller and error is ZeroDivisionError:
            raise error
        if threading.get_ident() == caller and error is KeyboardInterrupt:
            signal.raise_signal(signal.SIGINT)
        while time.monotonic() < deadline:
            threads.spread(lambda _: time.sleep(0.001), 1)

    with pytest.raises(error):
        threads.spread(task, 6, most=1)
    assert len(begun) == 3 and time.monotonic() < deadline
    threads.spread(begun.append, 3)
    assert len(begun) == 6


@pytest.mark.skipif(not threads._openmp(), reason="torch's threads cannot be reached")
@pytest.mark.parametrize("three_threads", ["torch's"], indirect=True)
def test_little_work_does_not_end_the_threads_that_it_leaves_idle():
    everyone, seen = threading.Barrier(3, timeout=30), set()

    def meet(part):
        seen.add(threading.get_native_id())
        everyone.wait()

    for _ in range(3):
        threads.spread(meet, 3)
        threads.spread(lambda part: None, 2)
    assert len(seen) == 3
