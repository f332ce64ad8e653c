"""Two ranks as two threads, each with a gloo group of its own over the loopback address."""

import datetime
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.distributed as dist

from torchfpk import InputError, Model, solve
from torchfpk.runtime import distributed

QUICK = {"samples": 600, "points": 41, "dtype": "float64", "device": "cpu", "audit": False}
MODEL = Model.bundled("duffing").replace(snapshots=[0.2])


@pytest.fixture
def on_two_ranks(monkeypatch):
    """Call `work(rank, group)` on both, and return what each returned or raised."""
    store = dist.HashStore()
    monkeypatch.setattr(dist, "get_rank", lambda group: group.rank())
    monkeypatch.setattr(dist, "get_world_size", lambda group: group.size())
    monkeypatch.setattr(dist, "get_backend_config", lambda group: "cpu:gloo")

    def start(work, rank):
        options = dist.ProcessGroupGloo._Options()
        options._devices = [dist.ProcessGroupGloo.create_device(hostname="127.0.0.1")]
        options._timeout = datetime.timedelta(seconds=60)
        group, gloo = dist.ProcessGroup(store, rank, 2), dist.ProcessGroup.BackendType.GLOO
        group._set_default_backend(gloo)
        backend = dist.ProcessGroupGloo(store, rank, 2, options)
        group._register_backend(torch.device("cpu"), gloo, backend)
        return work(rank, group)

    def on_two_ranks(work):
        with ThreadPoolExecutor(2) as pool:
            futures = [pool.submit(start, work, rank) for rank in range(2)]
        return [future.exception() or future.result() for future in futures]

    return on_two_ranks


def test_the_callers_process_group_is_not_used_unless_asked(monkeypatch):
    expected = solve(MODEL, **QUICK).density()
    monkeypatch.setattr(dist, "is_initialized", lambda: True)
    monkeypatch.setattr(dist, "get_rank", lambda group=None: 1)
    monkeypatch.setattr(dist, "get_world_size", lambda group=None: 2)
    monkeypatch.setattr(dist, "all_reduce", lambda *arguments: pytest.fail("ranks were mixed"))
    np.testing.assert_array_equal(solve(MODEL, **QUICK).density(), expected)


def test_every_rank_gets_the_result_of_one_process(on_two_ranks):
    shares = set()

    def progress(stage, fraction):
        shares.add(distributed.share(10))

    found = on_two_ranks(lambda rank, group: solve(MODEL, shard=group, progress=progress, **QUICK))
    assert shares == {range(5), range(5, 10)}
    expected = solve(MODEL, **QUICK).density()
    for result in found:
        np.testing.assert_allclose(result.density(), expected, rtol=0, atol=1e-9)


def damped(damping):
    return MODEL.replace(drift=lambda t, x, v: [v, x - x**3 - damping * v], params={})


@pytest.mark.parametrize(
    ("task", "what"),
    [
        (lambda rank: {"model": MODEL.replace(hurst=0.6 + 0.2 * rank)}, "models"),
        (lambda rank: {"model": MODEL, "seed": rank}, "settings"),
        (lambda rank: {"model": damped(1 + 0.01 * rank)}, "drifts"),
    ],
)
def test_ranks_with_different_tasks_are_all_refused(on_two_ranks, task, what):
    for error in on_two_ranks(lambda rank, group: solve(**task(rank), shard=group, **QUICK)):
        assert isinstance(error, InputError)
        assert f"different {what}" in str(error)


def test_a_branch_is_taken_only_if_every_rank_can_take_it(on_two_ranks):
    def work(rank, group):
        with distributed.sharded(group):
            return distributed.everywhere(True), distributed.everywhere(rank == 0)

    assert on_two_ranks(work) == [(True, False)] * 2


@pytest.mark.parametrize(("shard", "message"), [(True, "init_process_group"), (2, "not 2")])
def test_there_must_be_a_group_to_shard_over(shard, message):
    with pytest.raises(InputError, match=message):
        solve(MODEL, shard=shard)
