import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchfpk
from torchfpk.api import sharding
from torchfpk.cli import compare
from torchfpk.cli.run import main

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "run.py")
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
DIES = """
import os
from torchfpk import pipeline
from torchfpk.api import sharding
from torchfpk.cli import compare
from torchfpk.cli.run import main

pipeline.run = lambda *arguments, **options: os._exit(9)
main()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.mark.parametrize("guided", [False, True])
def test_two_ranks_write_one_result_equal_to_that_of_one_process(quick, workdir, guided):
    strong = ["model=strong_memory", "model.snapshots=[3]", "grid.points=41", "plots=false"]
    arguments = [*(strong if guided else quick), "samples=501", "dtype=float64", "device=cpu"]
    arguments += ["reference=montecarlo", "reference.samples=3001"]
    arguments += [] if guided else ["tolerance=0.06"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    done = subprocess.run(
        [*torchrun, SCRIPT, *arguments],
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Folder:") == 1
    (folder,) = workdir.glob("outputs/*/*")
    assert main([*arguments, "hydra.run.dir=alone"]) == 0
    assert torchfpk.load(folder).summary["statistics"]["guided"] == guided
    shared, alone = torchfpk.load(folder).dataset, torchfpk.load("alone").dataset
    for name in ("pdf", "counts", "reference_pdf", "reference_std", "estimated_l1"):
        np.testing.assert_allclose(shared[name], alone[name], rtol=0, atol=1e-10)


def test_a_rank_that_dies_fails_the_run_even_with_no_torchrun_to_end_it(quick):
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    first, second = (
        subprocess.Popen(
            [sys.executable, *program, *quick, "device=cpu"],
            env=os.environ | LOOPBACK | group | {"RANK": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank, program in enumerate([[SCRIPT], ["-c", DIES]])
    )
    try:
        second.communicate(timeout=120)
        _, message = first.communicate(timeout=30)
    finally:
        first.kill()
        second.kill()
    assert (first.returncode, second.returncode) == (1, 9)
    assert "lost contact with another rank" in message
    assert "Traceback" not in message
    assert not list(Path().rglob("result.nc"))


@pytest.fixture
def launched(monkeypatch):
    """The variables of rank 0 of two, with changes. None leaves one out."""

    def launched(**changes):
        variables = {"RANK": 0, "WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 1}
        for name, value in (variables | changes).items():
            monkeypatch.delenv(name, raising=False)
            if value is not None:
                monkeypatch.setenv(name, str(value))

    return launched


@pytest.fixture
def gpus(monkeypatch):
    """Two GPUs, and a group that nobody joins. Holds the GPU and backend asked for."""
    asked = {}

    def init_process_group(backend):
        if "nccl" in backend and not dist.is_nccl_available():
            raise RuntimeError("Distributed package doesn't have NCCL built in")
        asked["backend"] = backend
        raise dist.DistStoreError("Timed out waiting for clients.\nframe #0")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: asked.get("gpu", 0))
    monkeypatch.setattr(torch.cuda, "set_device", lambda index: asked.update(gpu=index))
    monkeypatch.setattr(dist, "init_process_group", init_process_group)
    return asked


@pytest.mark.parametrize(("nccl", "backend"), [(True, "cpu:gloo,cuda:nccl"), (False, "gloo")])
def test_a_rank_takes_its_own_gpu_and_a_backend_that_torch_has(
    quick, launched, gpus, monkeypatch, capsys, nccl, backend
):
    monkeypatch.setattr(dist, "is_nccl_available", lambda: nccl)
    launched(LOCAL_RANK=1)
    assert main(quick) == 1
    assert gpus == {"gpu": 1, "backend": backend}
    (line,) = capsys.readouterr().err.splitlines()
    assert "could not join the other ranks" in line


@pytest.mark.parametrize(
    ("variables", "device", "message"),
    [
        ({"MASTER_ADDR": None}, "cpu", "cannot meet without MASTER_ADDR"),
        ({"RANK": "first"}, "cpu", "RANK is 'first'"),
        ({"WORLD_SIZE": ""}, "cpu", "WORLD_SIZE is ''"),
        ({"LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 3}, "auto", "--nproc-per-node=2"),
        ({"LOCAL_RANK": 0}, "cuda:1", "every rank on one GPU"),
        ({"LOCAL_RANK": None}, "cuda", "Without LOCAL_RANK"),
    ],
)
def test_a_broken_launch_gets_one_line(quick, launched, gpus, capsys, variables, device, message):
    launched(**variables)
    assert main([*quick, f"device={device}"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not gpus


def test_a_sweep_under_torchrun_is_refused(launched, refusal):
    launched()
    assert "without it" in refusal("-m", "seed=0,1")


def test_a_later_rank_of_compare_takes_its_share_and_writes_nothing(
    launched, workdir, monkeypatch, capsys
):
    def all_reduce(tensor, operation, group):
        """With a rank 0 whose paths happen to be the same."""
        if operation == dist.ReduceOp.SUM:
            sums.append(tensor.mul_(2))

    sums = []
    for name, stand_in in {
        "init_process_group": lambda backend: None,
        "destroy_process_group": lambda: None,
        "get_rank": lambda group: 1,
        "get_world_size": lambda group: 2,
        "get_backend_config": lambda group: "cpu:gloo",
        "all_reduce": all_reduce,
    }.items():
        monkeypatch.setattr(dist, name, stand_in)
    monkeypatch.setattr(sharding, "_group", lambda shard: "the default group")
    launched(RANK=1)
    small = ["model_file=small.yaml", "samples=2048", "reference.samples=2048", "device=cpu"]
    assert compare.main([*small, "methods=kde", "seeds=1"]) == 0
    assert sums
    assert capsys.readouterr().out == ""
    assert [path.name for path in workdir.rglob("*") if path.is_file()] == ["small.yaml"]
