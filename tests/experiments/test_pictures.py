"""Figures of solutions can be read: nothing in them is hidden, unlabelled or magnified noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from matplotlib.collections import LineCollection
from matplotlib.colors import same_color
from matplotlib.quiver import Quiver
from matplotlib.text import Text

import agents
from experiments import plot
from experiments.plots.convergence import curves_figure
from experiments.plots.laws import draw_law
from experiments.plots.solutions import pairs_figure
from experiments.plots.style import new_figure
from experiments.plots.subjects import subject_of
from mfg_env import Averages, CommonNoise, ContinuousGame, FiniteGame, Measure, Prices, make_game
from mfg_env.definition.spaces.flows import Flow

pytestmark = pytest.mark.filterwarnings("ignore:Estimated error of the grid")

BAR = make_game("uncertain_bar", places=4, horizon=3)
SQUARE = ContinuousGame(
    Box(0.0, 1.0, (2,)),
    Box(-1.0, 1.0, (2,)),
    cost=lambda x, a, mu: (a**2).sum(axis=1),
    dynamics=lambda x, a, mu, noise: x,
    discount=0.5,
)


@cache
def solved(game, **options):
    return agents.solve(game, strict=False, **options)


def panel(figure, label):
    (axes,) = [axes for axes in figure.axes if axes.get_ylabel().replace("\n", " ") == label]
    return axes


def legend_of(holder):
    return [text.get_text() for text in holder.get_legend().get_texts()]


def branches(axes, label):
    (lines,) = [lines for lines in axes.collections if lines.get_label() == label]
    return lines.get_segments()


def share_of_height(axes):
    """How much of a panel's height its first curve takes."""
    return np.ptp(axes.lines[0].get_ydata()) / np.ptp(axes.get_ylim())


def market(demand, **keys):
    """Sellers supply the price, so that it equals the demand."""
    return ContinuousGame(
        Discrete(1),
        Box(0.0, 4.0),
        cost=lambda x, a, price, *date: (a**2 / 2 - price * a)[:, 0],
        transition=lambda x, a, price, *date: np.ones((len(x), 1)),
        interaction=Prices(demand, low=[0.1], high=[3.9]),
        discount=1.0,
        horizon=2,
        **keys,
    )


@cache
def savers(target):
    """Players with seven incomes, who choose their next assets to be ``target(assets, income)``."""
    return ContinuousGame(
        Dict(assets=Box(0.0, 10.0), income=Discrete(7)),
        Box(0.0, 10.0),
        cost=lambda x, a, mu: (a[:, 0] - target(x["assets"][:, 0], x["income"])) ** 2,
        dynamics=lambda x, a, mu, noise: {"assets": a},
        transition=lambda x, a, mu: {"income": np.full((len(a), 7), 1 / 7)},
        discount=0.01,
    )


def near(assets, income):
    return 0.9 * assets + 0.1 * income


def far(assets, income):
    return 5 + 0.1 * income


def test_an_atom_in_a_flow_is_marked_and_does_not_set_the_colours():
    game = ContinuousGame(
        Box(0.0, 1.0),
        Discrete(1),
        cost=lambda x, a, mu, t: x[:, 0],
        dynamics=lambda x, a, mu, noise, t: np.maximum(x - 0.2, 0),
        discount=1.0,
        horizon=2,
    )
    image, dots = plot(solved(game, grid=101)).axes[0].collections
    assert image.get_clim() == pytest.approx((0, 1), abs=0.05)
    assert image.colorbar.extend == "max"
    assert dots.get_offsets().tolist() == [[1, 0], [2, 0]]
    assert dots.get_sizes()[1] / dots.get_sizes()[0] == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize(("atom", "extend"), [(0, "neither"), (500, "max")])
def test_an_atom_in_a_plane_does_not_set_the_colours(atom, extend):
    points = np.mgrid[0:1:9j, 0:1:9j].reshape(2, -1).T
    weights = np.ones(len(points))
    weights[40] += atom
    weights[(points == 0) @ [1, 1] + (points == 1) @ [1, 1] > 0] = 0  # Edges have smaller cells.
    _, ((axes,),) = new_figure(1, 1, "")
    draw_law(axes, subject_of(SQUARE).states, Measure(points, weights / weights.sum()))
    (image,) = axes.collections
    assert image.get_clim()[1] == pytest.approx(64 / weights.sum())
    assert image.colorbar.extend == extend


def test_a_horizon_shows_prices_and_mean_actions_alone_and_in_rows():
    game = market(lambda x, a, price, t: 1 + t - a)
    for result in (solved(game), [solved(game)]):
        figure = plot(result, game=game)
        assert panel(figure, "price").lines[0].get_ydata() == pytest.approx([1, 2], abs=1e-4)
        (action,) = [a for a in figure.axes if a.get_ylabel() == "mean action" and a.lines]
        assert action.lines[0].get_ydata() == pytest.approx([1, 2], abs=1e-4)


def test_the_shares_of_the_actions_have_the_colours_of_the_policy():
    solution = solved(make_game("epidemic", horizon=3))
    figure = plot(solution)
    lines = panel(figure, "share of the players").lines
    shares = solution.mean_field[0] @ np.asarray(solution.policy)[0]
    assert [line.get_ydata()[0] for line in lines] == pytest.approx(shares)
    patches = figure.axes[1].get_legend().get_patches()
    assert all(
        same_color(a.get_color(), b.get_facecolor()) for a, b in zip(lines, patches, strict=True)
    )


@pytest.mark.parametrize(
    ("target", "label", "origin"), [(near, "mean action − assets", 1), (far, "mean action", 0)]
)
def test_an_action_near_the_state_is_drawn_as_the_change(target, label, origin):
    assets, drawn = panel(plot(solved(savers(target), grid=11)), label).lines[3].get_data()
    assert drawn == pytest.approx(target(assets, 3) - origin * assets, abs=1e-4)


def test_a_discrete_choice_of_the_next_state_is_drawn_as_the_change():
    down = np.maximum(np.arange(12) - 1, 0)
    game = FiniteGame(12, 12, 1 - np.eye(12)[down], [np.eye(12)] * 12, 0.5)
    axes = panel(plot(solved(game)), "mean action number − index of state")
    assert axes.lines[0].get_ydata() == pytest.approx([0] + [-1] * 11)


def test_a_legend_lies_between_the_curves_and_the_title_of_its_row():
    figure = plot({"a long name for this row": solved(savers(near), grid=11)})
    figure.draw_without_rendering()
    axes = figure.axes[0]
    (title,) = [t for t in axes.findobj(Text) if t.get_text().startswith("a long name")]
    legend = axes.get_legend().get_window_extent()
    assert legend_of(axes) == [f"income = {income}" for income in range(7)]
    assert axes.bbox.y0 + 0.98 * axes.bbox.height < legend.y0
    assert legend.y1 < title.get_window_extent().y0


def test_each_part_of_an_action_is_named_on_each_line():
    game = ContinuousGame(
        Dict(stock=Box(0.0, 1.0), boom=Discrete(2)),
        Dict(buy=Box(0.0, 1.0), hire=Discrete(2)),
        cost=lambda x, a, mu: a["buy"][:, 0] ** 2 + a["hire"],
        dynamics=lambda x, a, mu, noise: {"stock": a["buy"]},
        transition=lambda x, a, mu: {"boom": np.full((len(x["boom"]), 2), 0.5)},
        discount=0.5,
    )
    names = {f"{part}, boom = {boom}" for part in ("buy", "hire") for boom in (0, 1)}
    assert set(legend_of(plot(solved(game, grid=3)).axes[1])) == names


def test_actions_of_length_0_are_dots_and_not_arrows():
    axes = plot(solved(SQUARE, grid=5)).axes[1]
    assert axes.get_title().endswith("of length up to 0")
    assert not axes.findobj(Quiver)


def test_each_branch_has_the_style_of_its_shock():
    figure = plot(solved(BAR))
    (legend,) = figure.legends
    axes = panel(figure, "mass: state 2")
    for shock, (handle, lines) in enumerate(zip(legend.get_lines(), axes.collections, strict=True)):
        assert handle.get_label() == lines.get_label() == f"shock {shock}"
        assert same_color(handle.get_color(), lines.get_color()[0, :3])
        masses = solved(BAR).scenario([0, 0, shock, shock]).mean_field[1:, 2]
        assert lines.get_segments()[-1] == pytest.approx(np.column_stack([[1, 2, 3], masses]))


def test_common_noise_shows_prices():
    coin = CommonNoise(np.full((2, 2), 0.5), [1, 0])
    game = market(lambda x, a, price, t, z: 1 + z - a, common_noise=coin)
    axes = panel(plot(solved(game), game=game), "price")
    for shock in (0, 1):
        (branch,) = branches(axes, f"shock {shock}")
        assert branch[:, 1] == pytest.approx([1, 1 + shock], abs=1e-4)


def test_rows_under_common_noise_show_the_same_curves_and_the_reference():
    rough = solved(BAR, method="fictitious_play", max_iter=2)
    rows = {"exact": solved(BAR), "rough": rough}
    figure = pairs_figure(subject_of(BAR), rows, {"rough": solved(BAR)})
    labels = [axes.get_ylabel() for axes in figure.axes]
    assert labels[:2] == labels[2:]
    reference = figure.axes[2].findobj(LineCollection)[0]
    assert same_color(reference.get_color(), "black")
    exact = branches(figure.axes[0], "shock 1")[0].tolist()
    assert exact in [branch.tolist() for branch in reference.get_segments()]


def test_rows_may_mix_games_with_and_without_common_noise():
    sure = solved(make_game("closing_bar", places=4, horizon=3))
    figure = plot([sure, solved(BAR)])
    assert all(axes.has_data() for axes in figure.axes)
    assert len(figure.legends) == 1


@pytest.mark.parametrize(("size", "is_visible"), [(1e-9, False), (1e-5, True)])
def test_a_transition_shows_a_small_response_but_not_the_solvers_errors(size, is_visible):
    levels = np.arange(8.0)[:, None]
    mixing = np.full((8, 1, 8), 1 / 8)
    game = FiniteGame(8, 1, levels, mixing, 0.5, coordinates=levels, interaction=Averages(levels))
    rest = solved(game)
    path = solved(game.with_horizon(3, initial=rest.mean_field, terminal_cost=rest.value))
    weights = path.mean_field.weights.copy()
    weights[1, :2] += -size, size
    flow = Flow(rest.mean_field, weights, weights[:-1] @ levels, rest.mean_field)
    deviations = plot(replace(path, mean_field=flow)).axes[:3]
    for axes in deviations:
        assert share_of_height(axes) > 0.8 if is_visible else share_of_height(axes) < 0.01


def test_a_horizon_has_curves_of_the_exploitability_alone():
    rough = solved(BAR, method="fictitious_play", max_iter=2)
    (axes,) = curves_figure("", {"rough": [rough]}, ["rough"]).axes
    low, high = axes.get_ylim()
    assert axes.get_ylabel() == "exploitability"
    assert sum(low <= tick <= high for tick in axes.get_yticks()) >= 2


@pytest.mark.slow
def test_a_box_part_is_averaged_within_each_branch():
    def placed(x, a):
        return np.where(a["move"][:, None], a["to"], x)

    game = ContinuousGame(
        Box(-1.0, 1.0),
        Dict(move=Discrete(2), to=Box(-1.0, 1.0)),
        lambda x, a, mu, t: (placed(x, a)[:, 0] - 0.5) ** 2 + 0.3 * a["move"],
        dynamics=lambda x, a, mu, noise, t: x,
        discount=1.0,
        horizon=2,
    )
    figure = plot(agents.solve(game, grid=21), game=game)
    curves = {line.get_label(): line.get_ydata() for axes in figure.axes for line in axes.lines}
    assert curves["to if move=1"] == pytest.approx([0.5, 0.5], abs=1e-5)
