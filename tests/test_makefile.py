"""How make chooses its environment, with scripts that stand in for Python and install nothing."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="no make")

PYTHON = """\
#!/bin/sh
case "$*" in
    -c*) echo {version};;
    "-m venv"*) mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; touch "$3/pyvenv.cfg";;
    "-m pip install"*) exit {pip};;
    scripts/run.py*) echo ran on {version};;
esac
"""


@pytest.fixture
def make(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "Makefile", tmp_path)
    (tmp_path / "pyproject.toml").touch()

    def make(version=None, pip=0):
        command = ["make", "--silent", "run"]
        if version:
            python = tmp_path / f"python{version}"
            python.write_text(PYTHON.format(version=version, pip=pip))
            python.chmod(0o755)
            command.append(f"PYTHON={python}")
        environment = {"PATH": os.environ["PATH"]}  # without the variables of an outer make
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout + done.stderr

    return make


def test_a_failed_try_does_not_decide_the_next_ones_python(make):
    assert "not Python 3.11 to 3.13" in make("3.10")
    assert "ran on" not in make("3.13", pip=1)
    assert make("3.12") == make() == "ran on 3.12\n"


def test_an_environment_that_was_installed_into_is_never_removed(make):
    assert make("3.11") == "ran on 3.11\n"
    assert "has another Python" in make("3.12")
    assert make() == "ran on 3.11\n"
