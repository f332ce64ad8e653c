import pytest
import torch

from torchfpk.runtime import memory

MACHINE = {"proc/meminfo": "MemTotal:  9000 kB\nMemAvailable:   7000 kB\n"}
SECOND_VERSION = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
    "sys/fs/cgroup/job/memory.max": "5000\n",
    "sys/fs/cgroup/job/memory.current": "1300\n",
    "sys/fs/cgroup/job/memory.stat": "active_file 7\ninactive_file 200\n",
}
FIRST_VERSION = {  # as a container sees it, with its own group at the top
    "proc/self/cgroup": "5:cpu,cpuacct:/box\n4:memory:/box\n0::/\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "6000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "1300\n",
    "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 200\n",
}


@pytest.mark.parametrize(
    ("files", "free"), [({}, 7000 * 1024), (SECOND_VERSION, 3900), (FIRST_VERSION, 4900)]
)
def test_the_tightest_limit_holds(tmp_path, monkeypatch, files, free):
    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.free_bytes(torch.device("cpu")) == free
