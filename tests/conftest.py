import os
import shlex
import subprocess
import sys
import sysconfig
import warnings
from collections import namedtuple
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from experiments.cli import main

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# Tests run side by side, so each keeps to one core.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
threadpool_limits(1)


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture(scope="session")
def scripts():
    return Path(sysconfig.get_path("scripts"))


@pytest.fixture
def mfg_process(scripts, tmp_path):
    """Starts the installed command in the test's folder, and ends whatever is left of it."""
    started = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
        started.append(subprocess.Popen([scripts / "mfg", *arguments], cwd=tmp_path, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.fixture
def mfg(tmp_path, monkeypatch, capsys):
    """Runs the command in this process and the test's folder: its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        words = [word for part in arguments for word in _words(part)]
        monkeypatch.setattr(sys, "argv", ["mfg", *words])
        with pytest.raises(SystemExit) as end, warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            main()
        status, (out, err) = end.value.code, capsys.readouterr()
        return Ran(1, out, err + status) if isinstance(status, str) else Ran(status, out, err)

    return run


def _words(part):
    return shlex.split(part) if isinstance(part, str) else [str(part)]


Ran = namedtuple("Ran", "status out err")
