import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfpk
from torchfpk.cli import process_group
from torchfpk.cli.run import main
from torchfpk.errors import InputError

SCRIPT = str(Path(__file__).parents[2] / "scripts" / "run.py")
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
DIES = """
import os
from torchfpk.api import solving
from torchfpk.cli.run import main

solving.run = lambda *arguments: os._exit(9)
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
    for name in ("pdf", "counts", "reference_pdf", "reference_std"):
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


def test_each_rank_takes_the_gpu_of_its_local_rank(monkeypatch):
    monkeypatch.setattr(process_group, "resolve_device", lambda text: torch.device("cuda", 0))
    assert process_group.local_device("auto") == "auto"
    for name, value in {"WORLD_SIZE": "4", "RANK": "3", "LOCAL_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    assert process_group.local_device("auto") == "cuda:1"
    with pytest.raises(InputError, match="every rank on one GPU"):
        process_group.local_device("cuda:0")


def test_a_sweep_under_torchrun_is_refused(monkeypatch, refusal):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("RANK", "0")
    assert "without it" in refusal("-m", "seed=0,1")
