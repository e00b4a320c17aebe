"""Saving to what is not a new plain file."""

import io
import json
import os
import stat
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import agents
from mfg_env import make_game


@pytest.fixture(scope="module")
def solution():
    return agents.solve(make_game("left_right"))


def test_a_named_pipe_stays_one_and_gets_the_file(solution, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as thread:
        read = thread.submit(pipe.read_bytes)
        solution.save(pipe)
    assert pipe.is_fifo()
    assert "header.json" in zipfile.ZipFile(io.BytesIO(read.result())).namelist()


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_links_and_the_mode_stay(solution, tmp_path, link):
    file, other = tmp_path / "file.mfg", tmp_path / "link.mfg"
    file.touch()
    file.chmod(0o640)
    link(file, other)
    solution.save(other)
    assert other.samefile(file) and other.is_symlink() == (link is os.symlink)
    assert (agents.load(file).game, stat.S_IMODE(file.stat().st_mode)) == ("left_right", 0o640)


@pytest.mark.processes
def test_standard_output_gets_the_result_alone(mfg_process, tmp_path):
    command = "gap", "left_right", "--players", "2", "--out", "/dev/stdout"
    (log := tmp_path / "log").write_text("before\n")
    with log.open("a") as file:
        piped, appended = mfg_process(*command), mfg_process(*command, stdout=file)
        (out, err), _ = piped.communicate(), appended.communicate()
    assert json.loads(out)["game"] == "left_right" and "deviator" in err
    assert log.read_text() == f"before\n{out}"
