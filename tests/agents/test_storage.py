import json
import math
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import agents
from mfg_env import make_game

FIXTURES = Path(__file__).parents[1] / "fixtures"
KINDS = ("finite", "cycle", "box-actions", "box-states", "plane", "tabular", "deep", "simulator")
FINITE = FIXTURES / "v1-finite.mfg"


def contents(path):
    with np.load(path, allow_pickle=False) as archive:
        return {name: archive[name] for name in archive.files}


def mean_action(saved):
    if "menu" not in saved:
        return saved["policy"]
    return np.einsum("sk,skm->sm", saved["policy"], saved["menu"])


def rewritten(path, **header):
    with zipfile.ZipFile(FINITE) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            data = old.read(name)
            new.writestr(name, json.dumps(json.loads(data) | header) if "json" in name else data)
    return path


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_of_version_1_opens_whole(kind, tmp_path):
    path = FIXTURES / f"v1-{kind}.mfg"
    solution = agents.load(path)
    solution.save(tmp_path / "again.mfg")
    np.testing.assert_equal(contents(tmp_path / "again.mfg"), contents(path))
    if kind == "simulator":
        assert math.isnan(solution.exploitability)
        return
    pair = make_game(solution.game, **solution.parameters), solution.policy, solution.mean_field
    if solution.grid:  # Its errors are those of a chain that added variance.
        assert np.asarray(solution.policy) == pytest.approx(mean_action(contents(path)))
        assert agents.exploitability(*pair) == pytest.approx(solution.exploitability, abs=0.01)
        return
    assert (agents.exploitability(*pair), agents.stationarity_error(*pair)) == pytest.approx(
        (solution.exploitability, solution.stationarity_error), abs=1e-9
    )


@pytest.mark.parametrize("kind", ["parts", "periodic", "horizon"])
def test_a_file_of_version_2_opens_whole(kind, tmp_path):
    path = FIXTURES / f"v2-{kind}.mfg"
    solution = agents.load(path)
    solution.save(tmp_path / "again.mfg")
    np.testing.assert_equal(contents(tmp_path / "again.mfg"), contents(path))
    assert json.loads(contents(path)["header.json"])["version"] == 2
    pair = make_game(solution.game, **solution.parameters), solution.policy, solution.mean_field
    assert max(agents.exploitability(*pair), agents.stationarity_error(*pair)) < 1e-8


def test_a_stored_network_opens_whole(tmp_path):
    solution, saved = agents.load(path := FIXTURES / "v2-network.mfg"), contents(path)
    solution.save(tmp_path / "again.mfg")
    np.testing.assert_equal(contents(tmp_path / "again.mfg"), saved)
    signal = saved["points"] / 2
    for layer, activation in enumerate([np.tanh, np.tanh, lambda x: 2 * x.clip(-1, 1)]):
        signal = activation(np.c_[signal, np.ones(len(signal))] @ saved[f"layer_{layer}"])
    np.testing.assert_allclose(solution.policy.predict(saved["points"])[0], signal, atol=1e-6)


def test_a_solution_comes_back_as_it_was(tmp_path):
    solution = agents.solve(make_game("malware", states=4), method="mirror_descent", tol=1e-2)
    solution.save(path := tmp_path / "new folder" / "é.mfg")
    for again in (agents.load(path), pickle.loads(pickle.dumps(solution))):
        for name, value in vars(solution).items():
            if name == "history":
                np.testing.assert_equal([*map(vars, again.history)], [*map(vars, value)])
            elif name in ("policy", "mean_field", "q"):
                assert (np.asarray(getattr(again, name)) == np.asarray(value)).all()
            else:
                assert getattr(again, name) == value
    assert solution.parameters == {
        "states": 4,
        "base_risk": 0.1,
        "repair_cost": 0.4,
        "discount": 0.8,
    }


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    (path := tmp_path / "kept.mfg").write_bytes(b"old")
    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="No space"):
        agents.load(FINITE).save(path)
    assert [(one.name, one.read_bytes()) for one in tmp_path.iterdir()] == [("kept.mfg", b"old")]


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_is_reported_or_harmless(tmp_path_factory, where, cut):
    data, path = bytearray(FINITE.read_bytes()), tmp_path_factory.getbasetemp() / "damaged.mfg"
    place = int(where * len(data))
    data[place] ^= 0xFF
    path.write_bytes(data[:place] if cut else data)
    try:
        found = agents.load(path)
    except ValueError as error:
        assert "damaged.mfg is damaged" in str(error)
    else:
        found.save(path)
        np.testing.assert_equal(contents(path), contents(FINITE))


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        agents.load(rewritten(tmp_path / "new.mfg", version=5))


def test_pickles_are_not_read(tmp_path):
    with (
        zipfile.ZipFile(rewritten(path := tmp_path / "x.mfg"), "a") as archive,
        archive.open("extra.npy", "w") as member,
    ):
        np.save(member, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        agents.load(path)
