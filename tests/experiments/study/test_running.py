import json
import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from html.parser import HTMLParser

import pandas as pd
import pytest

import agents
from experiments import run_study
from experiments.study import reading, report, run
from experiments.study.cluster import _require_ours
from experiments.study.tasks import versions

from processes import is_running, wait_for
from studies import GAME, InProcess, gated_study, write_files

pytestmark = pytest.mark.processes

HEALTHY = """
from mfg_env import FiniteGame, make_game

sis = make_game("sis")
game = FiniteGame(2, 2, sis.cost, sis.transition, 0.9, initial=[1, 0])
"""
LEARNER = {"method": "q_learning", "options": {"steps": 20_000}}


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "_ILLUSTRATED", 0)


@pytest.fixture
def in_process(monkeypatch):
    monkeypatch.setattr(run, "LocalWorkers", InProcess)


def without(folder, package):
    """The environment of a process that cannot import a package."""
    (shadow := folder / f"without-{package}").mkdir()
    (shadow / f"{package}.py").write_text("raise ImportError('It is not installed.')")
    return os.environ | {"PYTHONPATH": str(shadow)}


def without_times(rows):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in rows]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.usefixtures("in_process")
def test_results_are_tidy_right_and_shown_as_text(tmp_path):
    label, method = '=1+<script>x</script> $\\frac{ é, "q"', "_<b>$a^b^c$"
    study = {
        "title": "<i>Title",
        "seeds": 2,
        "games": [{"game": "malware_binary", "label": label}],
        "methods": ["auto", LEARNER | {"label": method}],
        "gaps": {"players": [2, 10]},
    }
    result = run_study(study, out=tmp_path / "my results", workers=1)
    folder = result.folder
    table, gaps = (pd.read_csv(folder / name) for name in ("results.csv", "gaps.csv"))
    assert table.game.tolist() == [f"'{label}"] * 4
    assert table.method.tolist() == ["auto", "auto", method, method]
    assert gaps.value[:2].tolist() == pytest.approx([0.4582716049, 0.1268006607], abs=1e-8)
    for row in table.itertuples():
        solution = agents.load(folder / row.solution)
        mistakes = abs(solution.policy[:, 1] - [101 / 261, 1])
        assert row.w1 == pytest.approx(abs(solution.mean_field[1] - 16 / 45), abs=1e-9)
        assert row.policy_distance == pytest.approx(mistakes @ [29 / 45, 16 / 45], abs=1e-9)
        assert (row.exploitability, row.samples) == pytest.approx(
            (solution.exploitability, solution.samples)
        )
    assert table.w1[2] != table.w1[3]
    recorded = json.loads((folder / "study.json").read_text(encoding="utf-8"))
    assert (recorded["study"], "numpy" in recorded["versions"]) == (study, True)

    page = Page(result.report)
    assert not page.tags & {"script", "b", "i", "link"}
    assert all(text in page.text for text in (label, method, "<i>Title"))
    assert all(link.startswith(("data:image/png", "#")) for link in page.links)
    drawn = sorted(path.name.rpartition("-")[2] for path in (folder / "figures").iterdir())
    assert drawn == [f"{a}.{b}" for a in ("curves", "gaps", "policies") for b in ("pdf", "png")]


@pytest.mark.usefixtures("in_process")
def test_distances_are_to_the_nearest_equilibrium(tmp_path, no_figures):
    (tmp_path / "healthy.py").write_text(HEALTHY)
    games = [f"{tmp_path}/healthy.py:game", "sis"]
    rows = run_study({"games": games, "methods": ["fixed_point"]}, out=tmp_path, workers=1).rows
    extinct, endemic = (agents.load(tmp_path / row["solution"]).mean_field[1] for row in rows)
    assert [row["w1"] for row in rows] == pytest.approx([0, abs(endemic - 0.5075445816)], abs=1e-8)
    assert extinct == 0


@pytest.mark.usefixtures("in_process")
def test_an_equilibrium_that_the_search_missed_is_found_from_the_run(tmp_path, no_figures):
    (file := tmp_path / "healthy.py").write_text(HEALTHY)
    study = {"games": [f"{file}:game"], "methods": ["auto", "fixed_point"], "starts": 1}
    result = run_study(study, out=tmp_path, workers=1)
    assert [(row["equilibrium"], row["w1"]) for row in result.rows] == [(1, 0), (2, 0)]
    assert "Nearest equilibrium" in result.report.read_text(encoding="utf-8")


@pytest.mark.long
def test_results_depend_on_neither_workers_nor_order(tmp_path, no_figures):
    gaps = {"players": [3], "method": "monte_carlo"}
    # A low discount keeps the sampled runs short.
    games = [{"game": name, "parameters": {"discount": 0.5}} for name in ("sis", "left_right")]
    study = {"seeds": 2, "games": games, "methods": [LEARNER], "gaps": gaps}
    one = run_study(study, out=tmp_path / "one", workers=1)
    two = run_study(study | {"games": games[::-1]}, out=tmp_path / "two", workers=2)
    assert (one.failures, len(one.gaps)) == ([], 4)
    assert without_times(one.rows) == without_times(two.rows[2:] + two.rows[:2])
    assert one.gaps == two.gaps[2:] + two.gaps[:2]


@pytest.mark.usefixtures("in_process")
def test_only_what_changed_is_run_again(tmp_path, no_figures):
    (file := tmp_path / "sides.py").write_text(GAME)
    study = {"games": ["sis", f"{file}:game"], "methods": ["auto", LEARNER], "starts": 1}

    def computed(**changes):
        return run_study(study | changes, out=tmp_path / "out", workers=1).computed

    assert computed() == 6
    assert computed(title="Another title") == 0
    assert computed(seeds=2) == 2
    assert computed(methods=["auto", LEARNER | {"options": {"steps": 10_000}}]) == 2
    assert computed(gaps={"players": [2]}) == 4
    file.write_text(GAME.replace("right * mu[1]", "right * mu[1] ** 2"))
    assert computed() == 3
    damaged = tmp_path / "out" / pd.read_csv(tmp_path / "out" / "results.csv").solution[0]
    damaged.write_bytes(b"")
    assert computed() == 1


def test_a_failing_run_is_recorded_and_the_rest_go_on(mfg, tmp_path, no_figures):
    (tmp_path / "sides.py").write_text(GAME)
    (tmp_path / "study.toml").write_text("""
        methods = ["auto"]
        gaps = { players = [2] }
        games = [{ game = "sides.py:game", parameters = { fate = ["raise", "die", "live"] } }]
    """)
    status, _, err = mfg("study study.toml --workers 1")
    table = pd.read_csv("results/study/results.csv")
    assert (status, table.status.tolist()) == (1, ["failed", "failed", "done"])
    assert "a faulty cost" in table.error[0]
    assert "worker died" in table.error[1]
    assert "a faulty cost" in err
    assert "a faulty cost" in Page(tmp_path / "results/study/report.html").text
    assert len(pd.read_csv("results/study/gaps.csv")) == 1


@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_study_resumes(mfg, mfg_process, tmp_path, no_figures, how, status):
    gate, held = gated_study(tmp_path)
    slim = without(tmp_path, "psutil") | {"PATH": ""}  # No pgrep either.
    first = mfg_process("study", "study.toml", "--workers", "1", env=slim)
    (worker,) = wait_for(held)
    refused = mfg("study study.toml")
    assert (refused.status, "Another study is running" in refused.err) == (2, True)
    first.send_signal(how)
    assert first.wait() == status
    wait_for(lambda: not is_running(worker))
    gate.unlink()
    assert "2 runs: 3 tasks computed, 1 reused" in mfg("study study.toml --workers 1").out
    assert pd.read_csv("results/study/results.csv").cost.tolist() == pytest.approx([20 / 3] * 2)


def test_a_link_in_place_of_the_lock_does_not_empty_its_target(mfg, tmp_path):
    """Before 3.20.1, filelock would follow it."""
    (notes := tmp_path / "notes.txt").write_text("kept")
    (tmp_path / ".mfg-study.lock").symlink_to(notes)
    ran = mfg("study contraction --out .")
    assert (ran.status, ".mfg-study.lock" in ran.err, notes.read_text()) == (2, True, "kept")


@pytest.mark.usefixtures("in_process")
def test_a_study_takes_a_horizon_and_saves_an_equilibrium_once(tmp_path):
    game = {"game": "malware_binary", "parameters": {"horizon": 3}}
    study = {"games": [game], "methods": ["auto", LEARNER], "gaps": {"players": [2]}, "starts": 2}
    result = run_study(study, out=tmp_path, workers=1)
    solved, learned = result.rows
    assert (result.failures, solved["w1"], len(result.gaps)) == ([], 0, 2)
    assert 0 < learned["w1"] < 0.1
    assert not (tmp_path / solved["solution"].replace("-0.mfg", "-1.mfg")).exists()


def test_a_folder_of_other_results_is_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(FileExistsError, match="not written by a study"):
        run_study("contraction", out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_workers_keep_to_one_thread(tmp_path, no_figures, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    probe = "raise ValueError({i['num_threads'] for i in __import__('threadpoolctl').threadpool_info()})"  # noqa: E501
    (file := tmp_path / "sides.py").write_text(GAME.replace("os._exit(9)", probe))
    games = [{"game": f"{file}:game", "parameters": {"fate": "die"}}]
    result = run_study({"games": games, "methods": ["auto"]}, out=tmp_path / "out", workers=1)
    assert result.rows[0]["error"].startswith("ValueError: {1} (at ")


@pytest.fixture
def cluster(start, tmp_path):
    """A scheduler on 127.0.0.1 and a way to start workers, in a folder without game files."""
    home = tmp_path / "cluster"
    home.mkdir()
    file = home / "scheduler.json"

    def dask(*arguments, **options):
        local = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
        command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", file]
        return start(*command, cwd=home, stderr=subprocess.DEVNULL, **options)

    dask("scheduler", "--port", "0")
    worker = "worker", "--no-nanny", "--nthreads", "1", "--local-directory", home
    found = wait_for(lambda: file.exists() and re.search(r"tcp://[\d.:]+", file.read_text()))
    return found[0], partial(dask, *worker)


@pytest.mark.long
def test_a_cluster_survives_the_loss_of_a_worker(cluster, mfg, tmp_path, no_figures):
    (address, new_worker), (gate, held) = cluster, gated_study(tmp_path)
    workers = {process.pid: process for process in (new_worker(), new_worker())}
    text = (study := tmp_path / "study.toml").read_text()
    learner = '{ method = "q_learning", options = { steps = 20000 } }'
    study.write_text(text.replace('["auto"]', f'["auto", {learner}]\ngaps = {{ players = [3] }}'))
    # Only a worker imports this module, and the one that takes over finds no file of it.
    lazily = "import rents; assert rents.FREE\n            if fate == "
    files = {"sides.py": GAME.replace("if fate == ", lazily, 1), "rents.py": "FREE = True"}
    write_files(tmp_path, files)

    def lose_a_worker():
        victim = wait_for(held)[0]
        for name in files:
            (tmp_path / name).unlink()
        workers[victim].kill()
        gate.unlink()

    with ThreadPoolExecutor(1) as thread:
        loss = thread.submit(lose_a_worker)
        ran = mfg("study study.toml --scheduler", address)
    loss.result()
    assert ran.status == 0, ran.err

    write_files(tmp_path, files)
    local = run_study(study, out=tmp_path / "local", workers=1).folder
    for name in ("results.csv", "gaps.csv"):
        here, there = (
            pd.read_csv(folder / name).drop(columns="seconds", errors="ignore")
            for folder in (local, tmp_path / "results" / "study")
        )
        pd.testing.assert_frame_equal(here, there)


@pytest.mark.long
def test_a_study_says_that_it_waits_and_why_a_worker_is_unfit(cluster, mfg_process, tmp_path):
    address, new_worker = cluster
    (tmp_path / "study.toml").write_text('games = ["left_right"]\nmethods = ["auto"]')
    study = mfg_process("study", "study.toml", "--scheduler", address)
    assert "Waiting for a worker" in study.stderr.readline()
    new_worker(env=without(tmp_path, "experiments"))
    assert re.search("The worker at .* cannot import mfg-env", study.communicate()[1])
    assert study.returncode == 2 and not list(tmp_path.glob("results/study/runs/*"))


def test_another_version_is_refused_or_warned_of():
    with pytest.raises(ImportError, match=r"mfg-env 0\.0\.1 for"):
        _require_ours("It", versions() | {"mfg-env": "0.0.1"})
    with pytest.warns(UserWarning, match="numpy 1 for"):
        _require_ours("It", versions() | {"numpy": "1"})


@pytest.mark.usefixtures("in_process")
def test_a_sampled_gaps_band_is_in_the_table_and_the_report_of_the_chosen_games(tmp_path):
    gaps = {"players": [10], "method": "monte_carlo", "games": ["malware_binary"]}
    study = {"games": ["left_right", "malware_binary"], "methods": ["auto"], "gaps": gaps}
    result = run_study(study, out=tmp_path, workers=1)
    (row,) = pd.read_csv(tmp_path / "gaps.csv").itertuples()
    assert (row.game, row.kind) == ("malware_binary", "lower_bound")
    assert row.low < 0.1268006607 < row.upper_bound < 0.14
    low, high = map(
        float, re.search(r"N = 10(0\.\d+) to (0\.\d+)", Page(result.report).text).groups()
    )
    assert row.low - 1e-3 < low <= row.low < row.upper_bound <= high < row.upper_bound + 1e-3
    with pytest.raises(ValueError, match=r"gaps.games.*Did you mean 'left_right'"):
        run_study(study | {"gaps": gaps | {"games": ["left_rigth"]}}, out=tmp_path)


@pytest.mark.usefixtures("no_figures", "in_process")
def test_a_built_in_study_leaves_the_results_of_its_earlier_version_alone(
    tmp_path, monkeypatch, root
):
    old = shutil.copytree(root / "tests/fixtures/v1-study/saved", tmp_path / "results/quickstart")
    before = {path: path.read_bytes() for path in old.rglob("*.*")}
    short = {"games": ["left_right"], "methods": ["auto"]}
    monkeypatch.setattr(reading, "_document", lambda name: (name, tmp_path, short))
    monkeypatch.chdir(tmp_path)
    first, again = (run_study("quickstart", workers=1) for _ in range(2))
    assert first.folder == again.folder == old.relative_to(tmp_path).with_name("quickstart-2")
    assert (first.computed, again.computed) == (2, 0)
    assert {path: path.read_bytes() for path in old.rglob("*.*")} == before
