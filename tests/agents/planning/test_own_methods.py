"""A user's own algorithm, in ``solve``, on the command line and in a study."""

import re
from functools import partial

import numpy as np
import pytest

import agents
import experiments
from mfg_env import FiniteGame, MeanFieldEnv, make_game

SOURCE = """\
import numpy as np


def dice(game, seed, spread=1.0):
    rng = np.random.default_rng(seed)
    while True:
        yield rng.dirichlet(np.full(2, spread), 2)
"""
BROKEN = "def broken(game, seed):\n    yield [[1, 0], [1, 0]]\n    yield 1 / 0\n"


@pytest.fixture
def fictitious_play(root):
    """The function that the manual shows."""
    page = (root / "docs" / "your-own-algorithm.md").read_text(encoding="utf-8")
    code = re.search(r'```python title="mine.py"\n(.*?)```', page, re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line.strip()]) <= 16
    names = {}
    exec(code, names)
    return names["fictitious_play"]


def errors(solution):
    return [(step.iteration, step.exploitability) for step in solution.history]


@pytest.mark.parametrize("name", ["malware", "malware_binary", "aiyagari"])
def test_the_manual_s_fictitious_play_is_ours(name, fictitious_play):
    game = make_game(name, **({"assets": 12} if name == "aiyagari" else {}))
    own, ours = (
        agents.solve(game, method=method, max_iter=40, strict=False)
        for method in (fictitious_play, "fictitious_play")
    )
    assert np.array(errors(own)) == pytest.approx(np.array(errors(ours)), abs=1e-9, nan_ok=True)
    assert own.mean_field.weights == pytest.approx(ours.mean_field.weights)
    assert own.method == "fictitious_play (own)"


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_policy_alone_is_scored_where_its_players_go(horizon):
    game = make_game("sis").with_horizon(horizon) if horizon else make_game("sis")
    policies = np.random.default_rng(0).dirichlet([1, 1], (4, 2))

    def in_place(game, seed):
        table = np.empty((2, 2))
        for table[:] in policies:
            yield table
        table[:] = np.nan

    solution = agents.solve(game, method=in_place, strict=False)
    expected = [agents.exploitability(game, policy) for policy in policies]
    assert [step.exploitability for step in solution.history] == pytest.approx(expected)
    assert agents.exploitability(game, solution.policy) == pytest.approx(min(expected))
    assert (solution.method, solution.converged) == ("in_place", False)


def test_the_run_ends_at_an_equilibrium_and_closes_the_generator():
    seen = []

    def cheat(game, seed, first):
        try:
            seen.append(seed)
            yield first
            while True:
                yield agents.solve(game)
        finally:
            seen.append("closed")

    method = partial(cheat, first=np.eye(2))
    solution = agents.solve(make_game("malware_binary"), method=method, seed=7)
    assert (len(solution.history), solution.method, seen) == (2, "cheat", [7, "closed"])


def test_a_policy_whose_players_cycle_is_still_scored():
    game = FiniteGame(2, 2, lambda mu: [mu, mu], [np.eye(2)] * 2, 0.5, initial=[1, 0])
    solution = agents.solve(game, method=lambda game, seed: [[[0, 1], [1, 0]]], strict=False)
    assert solution.mean_field.weights == pytest.approx([0.5, 0.5])
    assert "never settles" in solution.notes[0]


def test_a_market_needs_its_prices_beside_the_policy():
    game = make_game("huggett")

    def at_one_price(game, seed):
        frozen = MeanFieldEnv(game, [0.99]).mean_field
        policy = agents.best_response(game, frozen, grid=30)
        yield policy, agents.induced_mean_field(game, policy, frozen)

    with pytest.warns(UserWarning, match="grid"):
        solution = agents.solve(game, method=at_one_price, grid=30, strict=False)
    assert (solution.aggregate[0], solution.converged) == (0.99, False)
    assert solution.exploitability < 1e-9
    with pytest.raises(ValueError, match="does not say what the prices are"):
        agents.solve(game, method=lambda game, seed: [solution.policy], grid=30)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda game: [], r"must take \(game, seed\)"),
        (lambda game, seed: np.eye(2), "yield in place of return"),
        (lambda game, seed: None, "yield in place of return"),
        (lambda game, seed: [], "yielded no policy"),
        (lambda game, seed: [np.eye(2), np.ones((2, 2))], "Iterate 2 of the method <lambda>"),
        (lambda game, seed: [(np.eye(2), [1, 1])], "Iterate 1 .* its mean field"),
        (lambda game, seed: [(np.eye(2), [1, 0], 3)], "got 3 entries"),
        (lambda game, seed: [((1, 0), (0, 1))], "Iterate 1"),
    ],
)
def test_a_method_that_breaks_the_protocol_is_told_how(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        agents.solve(make_game("malware_binary"), method=method)


def test_the_command_takes_a_file_and_names_the_line_of_its_error(mfg, tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE + BROKEN)
    ran = mfg("solve sis --method mine.py:dice --option spread=2 --seed 3 --max-iter 4")
    assert ran.status == 1
    assert "mine.py:dice: NOT converged (tol 1e-09), 4 iterations" in ran.out
    assert "mine.py, line 10: ZeroDivisionError" in mfg("solve sis --method mine.py:broken").err
    assert "Did you mean 'dice'" in mfg("solve sis --method mine.py:dise").err
    assert "sped=..." in mfg("solve sis --method mine.py:dice --option sped=1").err


@pytest.mark.processes
def test_a_study_ranks_it_reruns_it_alone_and_survives_its_error(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE.replace("import numpy as np", "from helper import np"))
    (tmp_path / "helper.py").write_text("import numpy as np")
    (tmp_path / "other.py").write_text(BROKEN)
    (tmp_path / "study.toml").write_text("""
        games = ["malware_binary"]
        seeds = 2
        starts = 1
        methods = [
            "auto",
            "other.py:broken",
            {method = "mine.py:dice", options = {max_iter = 5, spread = 3.0}},
        ]
        gaps = {players = [2]}
    """)
    run = partial(experiments.run_study, tmp_path / "study.toml", out=tmp_path / "out", workers=1)
    first = run()
    rows = [row for row in first.rows if row["method"] == "mine.py:dice"]
    assert [(row["status"], row["iterations"]) for row in rows] == [("done", 5)] * 2
    assert rows[0]["exploitability"] != rows[1]["exploitability"]
    assert sum(gap["method"] == "mine.py:dice" and gap["value"] > 0 for gap in first.gaps) == 2
    assert "mine.py:dice" in first.report.read_text(encoding="utf-8")
    assert len(first.failures) == 2
    assert re.search(r"ZeroDivisionError.*other\.py, line 3", first.failures[0])

    (tmp_path / "helper.py").write_text("import numpy as np  # Edited.")
    again = run()
    assert again.reused == 3  # The search for equilibria, and the built-in method with its gap.
    assert [row["exploitability"] for row in again.rows[-2:]] == [r["exploitability"] for r in rows]


def test_a_method_that_yields_nothing_in_time_gets_no_credit():
    def too_late(game, seed):
        while True:
            agents.best_response(game, game.initial)
        yield

    game = FiniteGame(1, 2, [[0, 1]], [[[1], [1]]], 0.5)
    late = agents.solve(game, method=too_late, time_limit=0.05, strict=False)
    assert (late.converged, late.kind) == (False, "unknown")
