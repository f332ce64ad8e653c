import pytest

from torchfpk.cli.launch import launch


@pytest.fixture(autouse=True)
def in_workdir(workdir):
    """Every command runs in a folder of its own."""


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
        assert launch(lambda job: job.settings, "config", arguments) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return refusal
