import pytest

from torchfpk.cli.launch import launch

SMALL = """\
name: small
state: [x, v]
params: {damping: 0.5}
drift: [v, -damping*v - sin(x)]
sigma: [[0], [0.5]]
hurst: 0.7
initial: {mean: [0, 0], cov: 0.1}
snapshots: [0.2, 0.5]
bounds: [[-2.5, 2.5], [-2.5, 2.5]]
points: 41
"""


@pytest.fixture(autouse=True)
def workdir(tmp_path, monkeypatch):
    """An empty working folder but for small.yaml, which solves in a fraction of a second."""
    (tmp_path / "small.yaml").write_text(SMALL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    return tmp_path


@pytest.fixture
def quick():
    return ["model_file=small.yaml", "samples=200", "plots=false"]


@pytest.fixture
def compose():
    """The job that a command line asks for, without solving it."""

    def compose(*arguments):
        jobs = []
        assert launch(jobs.append, "config", arguments) == 0
        return jobs[0]

    return compose


@pytest.fixture
def refusal(capsys):
    """The one line with which a command line is refused before any work."""

    def refusal(*arguments):
        jobs = []
        assert launch(jobs.append, "config", arguments) == 1
        assert not jobs
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return refusal
