import contextlib
import json
import os
import re
import runpy
import signal
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import loky
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import agents
from mfg_env import list_games, make_game


def data(ran):
    assert ran.status == 0, ran.err
    return json.loads(ran.out)


def test_games_lists_the_catalogue(mfg):
    assert [entry["name"] for entry in data(mfg("games --json"))] == list_games()
    assert "repair_cost=0.4" in mfg("games").out


def test_solve_prints_the_equilibrium_with_both_errors(mfg):
    status, out, err = mfg("solve malware")
    assert (status, err) == (0, "")
    for expected in ("exploitability", "stationarity error", "0.3634254158", "0.602804"):
        assert expected in out


def test_parameters_reach_the_game_and_the_saved_file(mfg):
    found = data(
        mfg(
            "solve malware_binary --set base_risk=2 --set contagion=2 --set repair_cost=3",
            "--average --json --out 'new folder/é.mfg'",
        )
    )
    assert found["mean_field"] == pytest.approx([10 / 19, 9 / 19], abs=1e-9)
    assert found["cost"] == pytest.approx(2.8171745152, abs=1e-9)
    saved = agents.load("new folder/é.mfg")
    assert (saved.game, saved.method, saved.parameters["repair_cost"]) == (
        "malware_binary",
        "auto",
        3,
    )
    played = data(mfg("simulate 'new folder/é.mfg' --players 1e9 --json"))
    assert played["cost"] == pytest.approx(2.8171745152, abs=1e-4)


def test_a_failed_solve_exits_with_one_and_keeps_its_best_pair(mfg):
    status, out, err = mfg("solve malware --average --method value_iteration --out best.mfg")
    assert status == 1
    assert "NOT converged" in out
    assert "period 4" in err
    assert agents.load("best.mfg").period == 4


def test_equilibria_lists_and_saves_each(mfg):
    found = data(mfg("equilibria consumer_choice --json --out found.mfg"))
    costs = [one["cost"] for one in found]
    for known in (0.0788499409, 0.0810360516):
        assert min(abs(cost - known) for cost in costs) < 1e-9
    assert agents.load("found-2.mfg").cost == costs[1]


def test_check_tells_a_proof_from_an_estimate(mfg):
    declared = mfg("check contractive").out
    assert "k = 0.804" in declared
    assert "The theorem applies." in declared
    estimated = mfg("check malware").out
    assert "not a proof" in estimated
    assert "not convex" in estimated
    assert data(mfg("check contractive --average --json"))["modulus"] == pytest.approx(0.6425)


def test_a_grid_is_named_and_its_error_estimated(mfg):
    assert "exact on the grid" in mfg("solve malware_continuous --grid 41").out
    found = data(mfg("solve malware_continuous --grid 41 --grid-error --json"))
    assert found["grid"] == [41]
    assert abs(found["mean"][0] - 0.34585419) < 5 * found["grid_error"]["mean"][0] < 0.1


@pytest.mark.slow
def test_gap_gives_the_known_table_and_slopes(mfg):
    found = data(mfg("gap malware_binary --players 400,10,100 --json --out gaps.json"))
    values = [row["value"] for row in found["gaps"]]
    informed = [0.1268006607, 0.0329265535, 0.0159929074]
    assert values == pytest.approx(informed + [0.9165432099 / n for n in (10, 100, 400)], abs=1e-8)
    assert found["slopes"] == pytest.approx({"informed": -0.5, "own_state": -1}, abs=0.07)
    with open("gaps.json") as file:
        assert json.load(file) == found


def test_gap_shows_a_band_around_a_sampled_gap(mfg):
    command = "gap malware_binary --players 10 --method monte_carlo --deviator informed"
    (row,), lines = data(mfg(f"{command} --json"))["gaps"], mfg(command).out.splitlines()
    assert row["low"] < 0.1268006607 < row["upper_bound"] < 0.14
    assert "lower bound" in lines[2]
    shown = float(lines[2][lines[1].index("at most") :].split()[0])
    assert row["upper_bound"] <= shown < row["upper_bound"] + 1e-3


def test_a_trained_solution_serves_the_other_commands(mfg):
    trained = data(
        mfg("train malware_binary --steps 1e5 --option players=50 --seed 3 --json --out q.mfg")
    )
    assert (trained["settings"]["players"], trained["settings"]["seed"]) == (50, 3)
    assert 99_000 < trained["samples"] <= 100_000
    gap = data(mfg("gap q.mfg --players 10 --deviator informed --json"))["gaps"][0]
    assert 1e-6 < abs(gap["value"] - 0.1268006607) < 0.03
    status, _, err = mfg("simulate q.mfg --set repair_cost=1")
    assert status == 0
    assert "was not saved for this very game" in err


@pytest.fixture
def plot(mfg, monkeypatch):
    """Runs a command with --plot: what it prints as JSON, and the panels of picture.png."""
    saved, savefig = [], Figure.savefig

    def remember(figure, *arguments, **options):
        saved.append(figure)
        savefig(figure, *arguments, **options)

    monkeypatch.setattr(Figure, "savefig", remember)

    def run(command):
        printed = data(mfg(command, "--json --plot picture.png"))
        (figure,) = saved
        return printed, [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]

    return run


def region(pixels, artist):
    """The view of a picture that a part of its figure covers."""
    box = artist.get_window_extent().transformed(artist.figure.transFigure.inverted())
    height, width = pixels.shape
    left, bottom, right, top = (box.extents.clip(0, 1) * [width, height, width, height]).astype(int)
    return pixels[height - top : height - bottom, left:right]


def heights(axes):
    return [bar.get_height() for bar in axes.patches]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "labels"),
    [
        ("solve four_rooms --set size=7", ["state[1]", "state[1]"]),
        ("solve aiyagari --set assets=30", ["mass", "mean action number − index\nof state[0]"]),
        ("solve malware_continuous --grid 101", ["cumulative mass", "probability"]),
        ("solve crowd --grid 7", ["state[1]", "state[1]"]),
        ("solve consumer_choice", ["mass", "probability"]),
        ("solve contractive --method value_iteration", ["mass", "mean action", ""]),
        ("equilibria sis --starts 6", ["mass", "probability"] * 2),
        ("check contractive", ["length of the step in Q and μ"]),
        ("train sis --steps 20000", ["mass", "probability", ""]),
        (
            "simulate linear_quadratic --grid 101 --players 50 --steps 5",
            ["density", "W1 to the mean field", "mean cost of a step"],
        ),
        ("gap sis --players 2,5", ["Nash gap"]),
    ],
)
def test_each_panel_of_a_plot_is_drawn(plot, command, labels):
    _, panels = plot(command)
    assert [axes.get_ylabel() for axes in panels] == labels
    # Text and frames are grey, so outside the legends only data has colour.
    coloured = np.ptp(imread("picture.png")[..., :3], axis=2) > 0.3
    for axes in panels:
        if axes.get_legend():
            region(coloured, axes.get_legend())[:] = False
        assert region(coloured, axes).mean() > 0.002


def test_a_solutions_plot_shows_its_mean_field_and_policy(plot):
    _, (law, policy) = plot("solve malware_binary")
    assert heights(law) == pytest.approx([29 / 45, 16 / 45])
    assert heights(policy) == pytest.approx([160 / 261, 0, 101 / 261, 1])


def test_a_plot_of_gaps_shows_the_known_values(plot):
    _, (axes,) = plot("gap malware_binary --players 2,10 --deviator informed")
    known = np.array([[2, 0.4582716049], [10, 0.1268006607]])
    assert axes.lines[0].get_xydata() == pytest.approx(known)


def test_a_simulations_plot_shows_the_printed_series(plot):
    printed, (_, distances, costs) = plot("simulate sis --players 50 --steps 5")
    assert distances.lines[0].get_ydata() == pytest.approx(printed["distances"])
    assert costs.lines[0].get_ydata() == pytest.approx(printed["step_costs"])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("solve malwear", "Did you mean 'malware'"),
        ("solve malware --set state=3", "Did you mean 'states'"),
        ("solve malware --set states=2.5", "states must be a whole number"),
        ("solve malware --set states", "NAME=VALUE"),
        ("solve malware --set states=3 --set states=4", "twice"),
        ("solve malware --set states=10000000", "GB"),
        ("solve malware --discount 1.5", "discount must lie in (0, 1]"),
        ("solve malware --discount 0.5 --average", "only one of"),
        ("solve malware --method value", "Unknown method"),
        ("solve malware --damping 0.5", "not an option of 'auto'"),
        ("solve malware --plot picture.doc", "picture format"),
        ("solve malware --out .", "Cannot write"),
        ("solve crowd --grid 100000", "fit"),
        ("solve missing.py:game", "no game file"),
        ("simulate malware --players 0", "--players"),
        ("simulate damaged.mfg", "damaged.mfg is damaged"),
        ("simulate malware --solution missing.mfg", "missing.mfg"),
        ("gap malware --players 1000 --method exact", "joint states"),
        ("gap malware --deviator own", "Did you mean 'own_state'"),
        ("train crowd --method q_learning", "fitted_q"),
        ("solve sis --horizon 3 --average", "--discount 1"),
        ("check epidemic", "has a horizon"),
        ("train sis --option player=3", "Did you mean 'players'"),
        ("study quickstar", "Did you mean 'quickstart'"),
        ("benchmark ayagari", "Did you mean 'aiyagari'"),
    ],
)
def test_bad_input_gets_one_line(mfg, tmp_path, command, message):
    (tmp_path / "damaged.mfg").write_bytes(b"PK\3\4 and no more")
    status, out, err = mfg(command)
    assert (status, out) == (2, "")
    assert message in err
    assert len(err.splitlines()) == 1


GAME = """
from mfg_env import FiniteGame
from prices import RIGHT

print("chatter")

def build(left=1.0):
    cost = lambda mu: [[left * mu[0]] * 2, [RIGHT * mu[1]] * 2]
    return FiniteGame(2, 2, cost, [[[1, 0], [0, 1]]] * 2, 0.9, labels=["à gauche", "à droite"])

game = build()
leaky = lambda: FiniteGame(1, 1, [[0]], [[[0.5]]], 0.9)
crashing = lambda: FiniteGame(1, 1, lambda mu: mu[7], [[[1]]], 0.9)
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_game_is_a_file(mfg, tmp_path, encoding):
    (folder := tmp_path / "my games").mkdir()
    (folder / "sides.py").write_text(GAME, encoding, newline="\r\n")
    (folder / "prices.py").write_text("RIGHT = 3")
    assert data(mfg("solve 'my games/sides.py:game' --json"))["mean_field"] == pytest.approx(
        [0.75, 0.25]
    )
    found = data(mfg("solve 'my games/sides.py:build' --set left=2 --average --json --out s.mfg"))
    assert (found["discount"], found["cost"]) == pytest.approx((1, 1.2))
    played = mfg("simulate 'my games/sides.py:build' --solution s.mfg --players 1e9 --json")
    assert data(played)["cost"] == pytest.approx(1.2, abs=1e-4)
    for name, message in (
        ("gmae", "Did you mean 'game'"),
        ("leaky", "state 0, action 0 sums to 0.5"),
        ("crashing", "sides.py, line 13: IndexError"),
    ):
        status, _, err = mfg(f"solve 'my games/sides.py:{name}'")
        assert status == 2
        assert message in err


@pytest.mark.parametrize(
    ("source", "message"),
    [("", "defines no game"), ("x = 1\n\0", "line 2, is not valid text"), ("(", "g.py, line 1")],
)
def test_a_broken_game_file_is_named(mfg, tmp_path, source, message):
    (tmp_path / "g.py").write_text(source)
    status, _, err = mfg("solve g.py")
    assert status == 2
    assert message in err


@pytest.mark.processes
def test_a_terminal_shows_progress_and_ctrl_c_keeps_what_was_learned(mfg_process, tmp_path):
    screen, terminal = os.openpty()
    arguments = "train", "malware", "--steps", "200000000", "--out", "so-far.mfg"
    environment = os.environ | {"TERM": "xterm"}
    process = mfg_process(*arguments, stderr=terminal, env=environment)
    os.close(terminal)
    shown = b""
    while not re.search(rb"\d,\d{3},\d{3} of 200", shown):
        shown += os.read(screen, 4096)
    process.send_signal(signal.SIGINT)
    with contextlib.suppress(OSError):
        while os.read(screen, 4096):
            pass
    os.close(screen)
    assert process.wait() == 130
    assert 0 < agents.load(tmp_path / "so-far.mfg").samples < 200_000_000


@pytest.mark.processes
def test_benchmarks_report_a_ratio_and_memory(mfg):
    names = ["success", "startup"]
    found = data(mfg("benchmark --quick --json", *names))
    assert list(dict.fromkeys(row["benchmark"] for row in found["rows"])) == names
    assert found["rows"][0]["result"].startswith("6 of 6")
    assert all(row["ratio"] >= 0 and row["peak_mb"] > 0 for row in found["rows"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "scaling",
        "environments",
        "simulation",
        "gaps",
        "learning",
        "bands",
        "horizons",
        "held_out",
        "paths",
        "standard",
    ],
)
@pytest.mark.long
def test_so_do_the_other_benchmarks(mfg, monkeypatch, name):
    """Their cases run in this process, which spares an interpreter for each."""
    monkeypatch.setattr(loky, "ProcessPoolExecutor", ThreadPoolExecutor)
    rows = data(mfg("benchmark --quick --json", name))["rows"]
    assert {row["benchmark"] for row in rows} == {name}
    assert all(row["ratio"] >= 0 and row["peak_mb"] > 0 for row in rows)


def test_the_module_runs_as_the_command(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["mfg", "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(find_spec("experiments.cli").origin, run_name="__main__")
    assert "solve" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_a_table_names_the_parts_of_a_state(mfg):
    out = mfg("solve households --grid 30").out
    assert "mean state (assets, income)" in out
    assert re.search(r"^state \(assets, income\) +mean field", out, re.M)


def test_optimum_prints_the_costs_and_tolls_and_saves_and_draws(mfg, tmp_path):
    agents.solve(make_game("braess")).save(tmp_path / "selfish.mfg")
    ran = mfg("optimum braess --solution selfish.mfg --out best.mfg --plot both.png")
    lines = [" ".join(line.split()) for line in ran.out.splitlines()]
    assert {"price of anarchy 1.3333333", "home 0.333333 0.5 0", "south 0.166667 0 -"} <= set(lines)
    assert agents.load(tmp_path / "best.mfg").tolls[0] == pytest.approx([0.5, 0])
    assert (tmp_path / "both.png").stat().st_size > 0
    found = json.loads(mfg("optimum closing_bar --set places=3 --horizon 1 --json").out)
    assert found["ratio"] is None
    assert found["optimal_cost"] == pytest.approx(found["equilibrium_cost"])
    assert "a planner has no market" in mfg("optimum huggett").err
