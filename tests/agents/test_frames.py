"""Solutions as tables, and the quantiles and named parts of a measure."""

import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from hypothesis import given
from hypothesis import strategies as st

import agents
from mfg_env import ContinuousGame, Measure, make_game

# The grids are tiny, and may say so.
pytestmark = pytest.mark.filterwarnings("ignore:Estimated error of the grid")


def savers(**options):
    """Players keep half of their ``value``, and a rich one gains 0.25 besides."""
    return ContinuousGame(
        Dict([("value", Box(0.0, 1.0)), ("rich", Discrete(2))]),
        Box(0.0, 1.0),
        lambda x, a, mu: (a - x["value"] / 2 - x["rich"][:, None] / 4)[:, 0] ** 2,
        dynamics=lambda x, a, mu, noise: {"value": a},
        transition=lambda x, a, mu: {"rich": np.eye(2)[x["rich"]]},
        discount=0.5,
        **options,
    )


def test_a_frame_names_the_parts_and_lets_none_hide_a_column():
    frame = agents.solve(savers(), grid=5).to_frame()
    assert list(frame) == ["state_value", "rich", "mass", "policy_action", "value"]
    assert frame.rich.dtype.kind == "i"
    expected = frame.state_value / 2 + frame.rich / 4
    assert frame.policy_action.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-6)
    assert frame.mass @ frame.state_value == pytest.approx(0.25)


def test_a_frame_has_each_history_with_its_chance():
    solution = agents.solve(make_game("uncertain_bar", places=4, horizon=2))
    frame = solution.to_frame()
    assert (frame.chance * frame.mass).groupby(frame.step).sum().tolist() == pytest.approx([1] * 3)
    along = solution.scenario([0, 1, 1])
    rows = frame[frame.scenario == "0,1"]
    assert rows.mass.to_numpy() == pytest.approx(along.mean_field[1])
    assert rows.filter(like="policy_").to_numpy() == pytest.approx(along.policy[1])
    assert rows.value.to_numpy() == pytest.approx(along.value[1])
    assert frame[frame.step == 2].value.isna().all()


def test_a_frame_has_the_labels_and_the_tolls():
    frame = agents.social_optimum(make_game("braess")).to_frame().set_index("state")
    assert frame.loc["home", "toll_north or on"] == pytest.approx(0.5)
    assert frame.loc["home", "policy_south"] == pytest.approx(0.5)


@given(st.lists(st.integers(0, 5), min_size=1, max_size=8).filter(any), st.integers(0, 10**6))
def test_a_quantile_is_that_of_the_sample_with_those_counts(counts, seed):
    points = np.random.default_rng(seed).normal(size=(len(counts), 2))
    sample = np.sort(points.repeat(counts, axis=0), axis=0)
    law = Measure(points, np.array(counts) / sum(counts))
    shares = np.arange(len(sample) + 1) / len(sample)
    assert np.array_equal(law.quantile(shares), [sample[0], *sample])
    assert np.array_equal(law.quantile(1), sample[-1])


def test_a_flow_has_a_quantile_at_each_step_and_a_percentage_is_refused():
    start = Measure({"rich": 0, "value": [0.0, 1.0]}, [0.25, 0.75])
    flow = agents.solve(savers().with_horizon(2, start), grid=5).mean_field
    assert flow["value"].quantile(0.5)[:, 0] == pytest.approx([1, 0.5, 0.25])
    with pytest.raises(ValueError, match="from 0 to 1"):
        start.quantile(50)


def test_a_measure_takes_its_parts_by_name():
    law = Measure({"rich": [0, 1], "value": [[0.25], [0.75]]}, [0.2, 0.8])
    assert law["value"].mean() == pytest.approx([0.65])
    initial = savers(initial=law).initial
    assert initial.points.tolist() == [[0.25, 0], [0.75, 1]]
    assert initial["rich"].weights == pytest.approx([0.2, 0.8])
    with pytest.raises(ValueError, match="names and sizes must agree"):
        savers(initial=Measure({"poor": 0, "value": 0.5}))
    with pytest.raises(ValueError, match="one row a point"):
        Measure({"rich": [0, 1], "value": [0.5]})
    with pytest.raises(ValueError, match="different indices"):
        Measure({"rich": pd.Series([0, 1]), "value": pd.Series([0.0, 1.0], index=[1, 0])})


def test_one_number_in_an_observation_holds_for_all_players():
    values = np.linspace(0, 1, 3)
    solution = agents.solve(savers().with_horizon(2), grid=5)
    actions = solution.policy.predict({"time": 1, "value": values, "rich": 1})[0]
    assert actions[:, 0] == pytest.approx(values / 2 + 0.25, abs=1e-6)
    assert solution.value({"value": values, "rich": 0}) == pytest.approx([0] * 3, abs=1e-9)


def test_a_discrete_part_of_the_action_has_a_probability_for_each_value():
    game = ContinuousGame(
        Dict([("mass", Box(0.0, 1.0)), ("state_mass", Discrete(1))]),
        Dict(gear=Discrete(3), speed=Box(0.0, 1.0)),
        lambda x, a, mu: (a["gear"] - 2) ** 2 + (a["speed"][:, 0] - 0.5) ** 2,
        dynamics=lambda x, a, mu, noise: {"mass": a["speed"]},
        transition=lambda x, a, mu: {"state_mass": np.ones((len(x["mass"]), 1))},
        discount=0.5,
    )
    frame = agents.solve(game, grid=3).to_frame()
    assert list(frame)[:3] == ["state_state_mass", "state_mass", "mass"]
    assert frame.filter(like="policy_").mean().to_dict() == pytest.approx(
        {"policy_gear_0": 0, "policy_gear_1": 0, "policy_gear_2": 1, "policy_speed": 0.5}
    )


def test_a_loaded_solution_has_the_same_frame(tmp_path):
    solution = agents.solve(make_game("epidemic", horizon=2))
    solution.save(tmp_path / "saved.mfg")
    pd.testing.assert_frame_equal(
        agents.load(tmp_path / "saved.mfg").to_frame(), solution.to_frame()
    )
