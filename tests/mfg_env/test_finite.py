import numpy as np
import pytest
from scipy import sparse

from mfg_env import FiniteGame, list_games, make_game

KERNEL = np.array([[[1, 0], [0, 1], [0.5, 0.5]], [[0.25, 0.75], [0, 1], [1, 0]]])
COST = np.arange(6.0).reshape(2, 3)


def build(**changes):
    given = {"n_states": 2, "n_actions": 3, "cost": COST, "transition": KERNEL, "discount": 0.9}
    return FiniteGame(**given | changes)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.mark.parametrize("as_callback", [False, True])
@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("transition", changed(KERNEL, (1, 2), [0.5, 0.4]), "state 1, action 2 sums to 0.9"),
        ("transition", changed(KERNEL, (0, 1), [-0.1, 1.1]), "-0.1 from state 0, action 1"),
        ("transition", changed(KERNEL, (1, 0, 1), np.nan), "nan from state 1, action 0"),
        ("transition", changed(KERNEL, (1, 1), 0), "state 1, action 1 sums to 0"),
        ("transition", KERNEL.transpose(1, 0, 2), "transposed"),
        ("transition", KERNEL.reshape(6, 2), "Reshape it"),
        ("transition", sparse.csr_array(KERNEL.reshape(6, 2).T), "transposed"),
        (
            "transition",
            sparse.csr_array(changed(KERNEL, 1, 0.4).reshape(6, 2)),
            "state 1, action 0",
        ),
        ("cost", COST.T, "transposed"),
        ("cost", COST[:, 0], "repeat it"),
        ("cost", [[1, 2, 3], [1]], "ragged"),
        ("cost", changed(COST, (1, 2), np.nan), "nan for state 1, action 2"),
        ("cost", changed(COST, (0, 1), -np.inf), "-inf for state 0, action 1"),
        ("cost", changed(COST, 1, np.inf), "every action in state 1"),
    ],
)
def test_a_bad_table_is_refused_by_its_place(name, value, message, as_callback):
    with pytest.raises(ValueError, match=message):
        build(**{name: (lambda mu: value) if as_callback else value})


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"discount": 0}, ValueError, "discount"),
        ({"discount": 1.01}, ValueError, "long-run average"),
        ({"discount": float("nan")}, ValueError, "discount"),
        ({"discount": "0.9"}, TypeError, "discount"),
        ({"n_states": 2.0}, TypeError, "n_states"),
        ({"n_actions": 0}, ValueError, "n_actions"),
        ({"n_states": 10**12}, MemoryError, "n_states=1,000,000,000,000"),
        ({"initial": [0.5, 0.6]}, ValueError, "initial sums to 1.1"),
        ({"labels": ["one"]}, ValueError, "labels"),
        ({"coordinates": [0, 1, 2]}, ValueError, "coordinates"),
        ({"cost": COST * 1j}, TypeError, "real numbers"),
    ],
)
def test_a_bad_argument_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        build(**changes)


def test_errors_use_the_labels():
    with pytest.raises(ValueError, match=r"state 1 \(ill\), action 0 \(rest\)"):
        build(
            cost=changed(COST, (1, 0), np.nan),
            labels=["well", "ill"],
            action_labels=["rest", "work", "run"],
        )


def test_a_table_that_goes_bad_at_some_mean_field_is_refused_there():
    game = build(cost=lambda mu: COST + np.log(mu)[:, None])
    with pytest.raises(ValueError, match="1e-20"):
        game.cost([1, 0])


def test_lists_integers_and_float32_are_accepted():
    thirds = np.full((3, 1, 3), 1 / 3, dtype=np.float32)
    game = FiniteGame(3, 1, [[1], [2], [3]], thirds, 1)
    assert np.abs(game.transition(game.initial).sum(axis=2) - 1).max() < 1e-15
    assert FiniteGame(2, 1, np.ones((2, 1), int), [[[0, 1]], [[1, 0]]], 0.5).cost([1, 0]).sum() == 2


def test_a_game_is_safe_from_changes_to_what_went_in_or_came_out():
    cost, kernel, mu = COST.copy(), KERNEL.copy(), np.array([0.3, 0.7])
    game = build(cost=cost, transition=kernel)
    cost[:] = kernel[:] = game.cost(mu)[:] = game.transition(mu)[:] = -1
    assert (game.cost(mu) == COST).all()
    assert (game.transition(mu) == KERNEL).all()

    def destructive(law):
        law[:] = 0
        return COST

    build(cost=destructive).cost(mu)
    assert mu.tolist() == [0.3, 0.7]


def test_coordinates_give_the_metric():
    assert build().distance([1, 0], [0.25, 0.75]) == 0.75
    assert build(coordinates=[0, 4]).distance([1, 0], [0.25, 0.75]) == 3
    assert build(coordinates=[[0, 0], [3, 4]]).distance([1, 0], [0, 1]) == pytest.approx(5)


@pytest.mark.parametrize("name", list_games())
def test_every_catalogue_game_takes_a_discount(name):
    game = make_game(name, discount=0.5)
    assert (game.name, game.discount, game.parameters["discount"]) == (name, 0.5, 0.5)


@pytest.mark.parametrize(
    ("name", "parameters", "error", "message"),
    [
        ("malwere", {}, ValueError, "Did you mean 'malware'"),
        ("malware", {"repair": 1}, ValueError, "Did you mean 'repair_cost'"),
        ("malware", {"states": 2.5}, TypeError, "states"),
        ("malware", {"states": 0}, ValueError, "states"),
        ("malware", {"states": 10**7}, MemoryError, "states=10000000"),
        ("malware_binary", {"infection": 1.5}, ValueError, "infection"),
        ("random", {"coupling": "none"}, ValueError, "congestion"),
    ],
)
def test_the_catalogue_names_what_is_wrong(name, parameters, error, message):
    with pytest.raises(error, match=message):
        make_game(name, **parameters)


def test_a_callback_must_take_the_mean_field_and_draw_no_random_numbers():
    rng, kernel = np.random.default_rng(0), np.full((2, 2, 2), 0.5)
    with pytest.raises(TypeError, match=r"cost\(mu\), and this one takes \(s, a, mu\)"):
        FiniteGame(2, 2, lambda s, a, mu: 1.0, kernel, 0.9)
    with pytest.raises(ValueError, match="cost gave two different results"):
        FiniteGame(2, 2, lambda mu: rng.random((2, 2)), kernel, 0.9)
    with pytest.raises(ValueError, match="transition gave two different results"):
        FiniteGame(2, 2, np.eye(2), lambda mu: rng.dirichlet([1, 1], (2, 2)), 0.9)
