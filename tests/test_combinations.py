"""Every ability on every kind of game: each is right by another route, or refused as documented.

The games are those of ``tiny_games``. A quick ability meets every pair of their axes' values, and a
slow one every single value. ``pytest --all-combinations`` runs the whole product. A new kind of
game joins as a value in ``tiny_games.AXES``, and a new ability as a test with one of the two marks.
"""

import copy
import io
import pickle
import re
from dataclasses import replace
from functools import cache, partial
from itertools import product

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium import wrappers
from gymnasium.spaces import Dict, flatten

import agents
import experiments
import mfg_env
from mfg_env import MeanFieldEnv, NPlayerEnv, as_policy

import by_hand
import tiny_games
from by_hand import cost_in_environment, follow_crowd, frozen_signal, sampled, state_in, total
from covering import covering
from tiny_games import AXES, Case

# The grids are tiny, and may say so.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Estimated error of the grid")]
every_pair = pytest.mark.covers(2)
every_value = pytest.mark.covers(1)

EVERY_CASE = [values for values in product(*AXES.values()) if tiny_games.exists(*values)]
#: The nodes of a Box of states, which hold the points of the initial law.
NODES = 21
#: What sampling and such a grid leave of a cost or a level. A wrong step or signal costs 0.05.
SAMPLED = 0.012
#: The rounding of observations and networks in float32.
FLOAT32 = 1e-5
#: The length of an episode that a registration gives a stationary game.
USUAL_LIMIT = 200
NO_PLAYERS = "has no N-player form"


def cases_for(config, strength, seed):
    if config.getoption("all_combinations"):
        return [case_of(values) for values in EVERY_CASE]
    paired = covering(EVERY_CASE, 2, seed=0)  # All tests draw on these, to share their solutions.
    return [case_of(values) for values in (paired if strength == 2 else covering(paired, 1, seed))]


def pytest_generate_tests(metafunc):
    mark = metafunc.definition.get_closest_marker("covers")
    if mark:
        seed = sum(metafunc.function.__name__.encode())
        metafunc.parametrize("case", cases_for(metafunc.config, *mark.args, seed), ids=str)


@cache
def case_of(values):
    return Case(*values)


def grid_of(case):
    return None if case.states == "discrete" else NODES


@cache
def solved(case):
    try:
        return agents.solve(case.game, grid=grid_of(case))
    except agents.ConvergenceError as error:
        is_exempt = case.interaction == "prices" and (case.horizon or case.width > 1)
        if is_exempt and "may need players to mix" in str(error):
            pytest.skip("As the manual says, these prices are not found if players must mix.")
        raise


@cache
def own_policy(case):
    return as_policy(case.game, case.policy)


def regret(case, policy, mean_field=None):
    frozen = solved(case).mean_field if mean_field is None else mean_field
    return agents.exploitability(case.game, policy, frozen, grid=grid_of(case))


@cache
def own_regret(case):
    return regret(case, own_policy(case))


def acting(case):
    rng = np.random.default_rng(2)
    return lambda seen, t: sampled(case, case.policy(state_in(case, seen), t), rng)


def predicting(policy):
    return lambda seen, t: policy.predict(seen)[0]


def methods_of(root, function, case, time=None):
    """Each method of a function, and whether the manual's table says that it takes the game."""
    kind = (
        "Discrete" if case.states == "discrete" else "Box",
        "Discrete" if case.has_discrete_actions else "Dict" if case.actions == "parts" else "Box",
        time or ("finite" if case.horizon else case.time),
        "price" if case.interaction == "prices" else "action" if case.sees_actions else "state",
    )
    manual = (root / "docs" / "api.md").read_text(encoding="utf-8")
    rows = re.findall(rf"^\| `{function}` \| `(\w+)` \|(.*)\|$", manual, re.MULTILINE)
    assert rows
    return {
        method: all(its in cell for its, cell in zip(kind, cells.split("|"), strict=True))
        for method, cells in rows
    }


def assert_errors_are_those_of_the_pair(game, solution):
    """What a method reports is what anybody finds for its policy and its law of states."""
    pair = game, solution.policy, solution.mean_field
    assert solution.exploitability == pytest.approx(agents.exploitability(*pair), abs=1e-7)
    assert solution.stationarity_error == pytest.approx(agents.stationarity_error(*pair), abs=1e-7)


# Solving


@every_pair
def test_a_solution_costs_what_its_environment_charges_and_makes_its_own_mean_field(case):
    solution = solved(case)
    assert solution.converged
    solution.policy.seed(0)  # As the environment's, which must not tie their random numbers.
    paid = cost_in_environment(case, solution.mean_field, predicting(solution.policy))
    assert paid == pytest.approx(solution.cost, abs=SAMPLED)

    env = gymnasium.make_vec(
        "mfg/MeanField-v0", by_hand.PLAYERS, game=case.game, mean_field=solution.mean_field
    )
    seen, _ = env.reset(seed=1)
    for t in range(case.horizon or 2):
        actions = solution.policy.predict(seen)[0]
        u, v = case.level(state_in(case, seen)), case.effort(actions)
        made = by_hand.crowd_signal(case, u, v, t)
        assert made == pytest.approx(frozen_signal(case, solution, t), abs=SAMPLED)
        seen = env.step(actions)[0]


@every_value
def test_each_solver_reports_the_errors_of_its_pair_or_is_refused(case, root):
    for method, is_taken in methods_of(root, "solve", case).items():
        options = {"temperature": 0.5} if method == "regularised" else {}
        solve = partial(agents.solve, case.game, method=method, grid=grid_of(case), **options)
        if not is_taken:
            with pytest.raises(ValueError, match=f"{method} does not work with"):
                solve()
        elif method != "auto":
            assert_errors_are_those_of_the_pair(case.game, solve(max_iter=3, strict=False))


@every_value
def test_a_solution_is_a_start_and_the_search_finds_it(case):
    solution = solved(case)
    again = agents.solve(case.game, initial=solution, grid=grid_of(case))
    found = agents.find_equilibria(case.game, starts=1, grid=grid_of(case))
    for other in (again, *found):
        assert other.cost == pytest.approx(solution.cost, abs=1e-3)
    assert found


@every_value
def test_a_steady_state_s_value_ends_a_path_that_stays_there(case):
    if case.horizon:
        case = replace(case, time="discounted")
    rest = solved(case)
    path = agents.solve(case.game.with_horizon(3, rest.mean_field, rest.value))
    assert path.mean_field[-1] == pytest.approx(rest.mean_field.weights, abs=1e-6)
    assert path.cost == pytest.approx(rest.cost * (3 if case.discount == 1 else 1), abs=1e-6)


@every_value
def test_an_own_method_gets_the_errors_of_each_pair_that_it_yields(case):
    solution = solved(case)
    pairs = (own_policy(case), solution.mean_field), (solution.policy, solution.mean_field)
    found = agents.solve(case.game, method=lambda game, seed: iter(pairs), grid=grid_of(case))
    assert found.history[0].exploitability > 1e-3
    assert (len(found.history), found.cost) == (2, pytest.approx(solution.cost))


@every_pair
def test_a_frame_has_the_masses_and_values_that_make_up_the_cost(case):
    solution = solved(case)
    frame = solution.to_frame()
    first = frame[frame.step == 0] if case.horizon else frame
    assert frame.mass.sum() == pytest.approx(1 + (case.horizon or 0))
    expected = 0 if case.time == "average" else solution.cost
    assert first.mass @ first.value == pytest.approx(expected, abs=1e-6)


@every_value
def test_the_optimum_costs_what_its_environment_charges_and_no_more_than_an_equilibrium(
    case, tmp_path
):
    if case.interaction == "prices":
        with pytest.raises(ValueError, match="a planner has no market"):
            agents.social_optimum(case.game)
        return
    agents.social_optimum(case.game, grid=grid_of(case), starts=1).save(tmp_path / "optimum.mfg")
    optimum = agents.load(tmp_path / "optimum.mfg")
    assert optimum.tolls.shape == optimum.q.shape
    assert_errors_are_those_of_the_pair(case.game, optimum)
    paid = cost_in_environment(case, optimum.mean_field, predicting(optimum.policy))
    assert paid == pytest.approx(optimum.cost, abs=SAMPLED)
    if case.time != "discounted":
        assert optimum.cost <= solved(case).cost + 1e-8


# Environments


def expected_cost(case, t, before, action, after, signal, final_signal):
    """What players pay for one step, by hand."""
    u = case.level(state_in(case, before))
    cost = case.running_cost(u, case.effort(action), signal, t)
    if t + 1 == case.horizon:
        cost += case.discount * case.final_cost(case.level(state_in(case, after)), final_signal)
    return cost


def assert_charges_by_hand(case, env, is_vector):
    """Play one episode of a Gymnasium environment at the solution's mean field."""
    solution, act = solved(case), acting(case)
    seen, _ = env.reset(seed=0)
    for t in range(case.horizon or 3):
        actions = act(seen, t)
        taken = actions if is_vector else unstacked(actions)[0]
        after, reward, terminated, truncated, _ = env.step(taken)
        signals = frozen_signal(case, solution, t), frozen_signal(case, solution, t + 1)
        assert -reward == pytest.approx(
            expected_cost(case, t, seen, actions, after, *signals), abs=FLOAT32
        )
        assert np.all(terminated == (t + 1 == case.horizon))
        assert not np.any(truncated)
        seen = after


@every_pair
def test_the_single_and_the_vector_environment_charge_the_game_s_costs(case):
    options = {"game": case.game, "mean_field": solved(case).mean_field}
    assert_charges_by_hand(case, MeanFieldEnv(**options), is_vector=False)
    assert_charges_by_hand(case, gymnasium.make("mfg/MeanField-v0", **options), is_vector=False)
    assert_charges_by_hand(case, gymnasium.make_vec("mfg/MeanField-v0", 3, **options), True)


def unstacked(batch):
    """Each player's own row of an array, or of each part of a dict."""
    if isinstance(batch, dict):
        return [dict(zip(batch, row, strict=True)) for row in zip(*batch.values(), strict=True)]
    return list(batch)


def stacked(by_player):
    rows = list(by_player.values())
    if isinstance(rows[0], dict):
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return np.array(rows)


@every_pair
def test_n_players_pay_at_their_own_empirical_measure(case):
    if case.interaction == "prices":
        with pytest.raises(ValueError, match=NO_PLAYERS):
            NPlayerEnv(case.game, 3)
        return
    env, act = NPlayerEnv(case.game, 3), acting(case)
    seen = stacked(env.reset(seed=0)[0])
    for t in range(case.horizon or 3):
        actions = act(seen, t)
        by_player = dict(zip(env.agents, unstacked(actions), strict=True))
        after, rewards = map(stacked, env.step(by_player)[:2])
        u, v = case.level(state_in(case, seen)), case.effort(actions)
        signal = by_hand.crowd_signal(case, u, v, t)
        final = case.horizon and by_hand.final_crowd_signal(case, case.level(state_in(case, after)))
        expected = expected_cost(case, t, seen, actions, after, signal, final)
        assert -rewards == pytest.approx(expected, abs=FLOAT32)
        seen = after
    assert bool(env.agents) == (case.horizon is None)


@every_value
def test_an_id_plays_a_long_horizon_to_its_end_and_cuts_only_a_stationary_game(case):
    long = replace(case, steps=USUAL_LIMIT + 5)
    name = f"Tiny_{str(case).replace('-', '_')}-v0"
    mfg_env.register(name, lambda: long.game)
    expected = long.horizon or USUAL_LIMIT, long.horizon is not None

    def length(step):
        for steps in range(1, 2 * USUAL_LIMIT):
            terminated, truncated = map(np.all, step())
            if terminated or truncated:
                return steps, terminated

    for env in (gymnasium.make(name), gymnasium.make_vec(name, 2)):
        env.reset(seed=0)
        env.action_space.seed(0)
        assert length(lambda env=env: env.step(env.action_space.sample())[2:4]) == expected
    if case.interaction != "prices":
        players = pettingzoo.make("parallel", name, n_players=1)
        players.reset(seed=0)
        action = {"player_0": players.action_space("player_0").sample()}
        assert length(lambda: map(stacked, players.step(action)[2:4])) == expected


# Policies


class Holder:
    def __init__(self, case):
        self.case = case

    def __call__(self, x, t=0):
        return self.case.policy(x, t)


def on_observations(case, seen):
    """The case's policy for a batch of the environment's observations, at any steps."""
    if not case.horizon:
        return case.policy(seen)
    steps = np.minimum(seen["time"], case.horizon - 1)
    if not case.has_discrete_actions:
        return case.policy(state_in(case, seen), steps[:, None])
    by_step = np.array([case.policy(state_in(case, seen), t) for t in range(case.horizon)])
    return by_step[steps, np.arange(len(steps))]


def decoded(case, rows):
    """The states that one-hot rows stand for."""
    if case.states == "named":
        return {"place": rows[:, :1], "mood": rows[:, 1:3].argmax(axis=1)}
    return rows[:, : case.n_states].argmax(axis=1) if case.states == "discrete" else rows[:, :1]


@every_value
def test_each_form_of_a_policy_has_the_same_exploitability(case):
    game = case.game
    forms = {
        "object": Holder(case),
        "partial": partial(lambda x, t=0, case=None: case.policy(x, t), case=case),
        "function of observations": partial(on_observations, case),
    }

    def of_rows(rows, t=0):
        return case.policy(decoded(case, rows), t)

    for observation in ("informed",) if case.states == "box" else ("informed", "one_hot"):
        forms[observation] = as_policy(game, of_rows, observation=observation)
    if case.states == "discrete" and case.actions != "parts":
        tables = np.array(
            [case.policy(np.arange(case.n_states), t) for t in range(case.horizon or 1)]
        )
        forms["array"] = tables if case.horizon else tables[0]
        forms["lists"] = forms["array"].tolist()
    found = {name: regret(case, form) for name, form in forms.items()}
    assert found == pytest.approx(dict.fromkeys(forms, own_regret(case)), abs=1e-9)


@every_value
def test_a_stationary_function_is_played_at_every_step(case):
    stationary = regret(case, lambda x: case.policy(x, 0))
    ignoring_the_step = regret(case, lambda x, t=0: case.policy(x, 0))
    assert stationary == pytest.approx(ignoring_the_step, abs=1e-9)
    assert (abs(stationary - own_regret(case)) > 1e-3) == bool(case.horizon)


@every_value
def test_a_model_behind_common_wrappers_is_scored_as_it_acts(case):
    from trained import model_of

    if case.actions == "parts":
        pytest.skip("Stable-Baselines3 takes no Dict of actions.")
    frozen = solved(case).mean_field
    env = wrappers.FlattenObservation(MeanFieldEnv(case.game, frozen))
    if not case.has_discrete_actions:
        env = wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
    model = model_of("MaskablePPO" if case.actions == "masked" else "PPO", env)
    space = env.unwrapped.observation_space

    def answer(seen):
        """The network's own probabilities or actions, for a batch of plain observations."""
        count = len(case.level(state_in(case, seen)))
        members = (
            [{key: seen[key][row] for key in space} for row in range(count)]
            if isinstance(space, Dict)
            else seen
        )
        rows = np.array([flatten(space, member) for member in members], dtype=np.float32)
        if not case.has_discrete_actions:
            return (model.predict(rows, deterministic=True)[0] + 1) / 2
        tensor = model.policy.obs_to_tensor(rows)[0]
        odds = model.policy.get_distribution(tensor).distribution.probs.detach().numpy()
        if case.actions == "masked":
            steps = seen["time"][:, None] if case.horizon else 0
            odds = odds * case.allowed(state_in(case, seen), steps)
        return odds / odds.sum(axis=1, keepdims=True)

    class Direct(mfg_env.Policy):
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return answer(observation), None

    assert regret(case, model) == pytest.approx(regret(case, Direct()), abs=FLOAT32)


# Best responses and errors


@every_pair
def test_exploitability_is_what_the_best_response_saves_in_the_environment(case):
    frozen = agents.induced_mean_field(
        case.game, own_policy(case), solved(case).mean_field, grid=grid_of(case)
    )
    for field in (frozen, solved(case).mean_field):
        best = agents.best_response(case.game, field, grid=grid_of(case))
        assert regret(case, best, field) == pytest.approx(0, abs=1e-7)
    least = cost_in_environment(case, field, predicting(best))
    own = cost_in_environment(case, field, acting(case))
    assert own_regret(case) == pytest.approx(own - least, abs=SAMPLED)
    assert own_regret(case) > SAMPLED / 2


@every_pair
def test_the_induced_mean_field_is_where_a_crowd_goes(case):
    has_prices = case.interaction == "prices"
    start = solved(case).mean_field if has_prices else None
    induced = agents.induced_mean_field(case.game, own_policy(case), start, grid=grid_of(case))
    levels = follow_crowd(case, case.policy, solved(case)).levels
    for t in range(case.horizon + 1) if case.horizon else [-1]:
        assert case.mean_level(induced.at(t)) == pytest.approx(levels[t], abs=SAMPLED)
    error = partial(agents.stationarity_error, case.game, own_policy(case), grid=grid_of(case))
    assert error(induced) < 1e-8 < SAMPLED < error(solved(case).mean_field)


# N players


@every_pair
def test_a_simulation_follows_the_crowd(case):
    steps = by_hand.steps_of(case)
    simulate = partial(mfg_env.simulate, case.game, own_policy(case), by_hand.PLAYERS, steps=steps)
    if case.interaction == "prices":
        with pytest.raises(ValueError, match=NO_PLAYERS):
            simulate()
        return
    run = simulate(replications=1, seed=0)
    crowd = follow_crowd(case, case.policy)
    assert run.step_costs == pytest.approx(crowd.costs, abs=2 * SAMPLED)  # Both are samples.
    assert case.mean_level(run.measure(-1)) == pytest.approx(crowd.levels[-1], abs=SAMPLED)


@every_value
def test_a_lone_player_s_gap_lies_between_its_bounds_or_is_refused(case, root):
    gaps = {}
    for method, is_taken in methods_of(root, "nash_gap", case).items():
        gap = partial(agents.nash_gap, case.game, own_policy(case), 2, method=method, seed=0)
        if not is_taken:
            with pytest.raises(ValueError, match=f"{method} does not work with|{NO_PLAYERS}"):
                gap()
        elif method != "auto":
            gaps[method] = gap(initial=case.game.initial, precision=0.02)
    if not gaps:
        return
    steps = by_hand.steps_of(case)
    run = mfg_env.simulate(case.game, own_policy(case), 2, steps=steps, replications=40, seed=0)
    costs = total(case, run.costs.T)
    error = costs.std() / len(costs) ** 0.5
    for gap in gaps.values():
        assert gap.cost == pytest.approx(costs.mean(), abs=4 * np.hypot(error, gap.cost_error))
        assert gap.value > 0
    if "exact" in gaps:
        sampled_gap = gaps["monte_carlo"]
        assert sampled_gap.interval[0] - SAMPLED <= gaps["exact"].value
        assert gaps["exact"].value <= (sampled_gap.upper_bound or np.inf) + SAMPLED


# Learning


@every_value
@pytest.mark.long
def test_each_learner_reports_the_errors_of_its_pair_or_is_refused(case, root):
    for method, is_taken in methods_of(root, "learn", case).items():
        learn = partial(agents.learn, case.game, method=method, seed=0, grid=grid_of(case))
        if not is_taken:
            with pytest.raises(ValueError, match=f"{method} does not work with"):
                learn()
        elif method in ("dqn", "ppo", "sac"):
            solution = learn(steps=3000, rounds=2, n_envs=8, width=8)
            assert_errors_are_those_of_the_pair(case.game, solution)
        else:
            solution = learn(steps=20_000)
            assert_errors_are_those_of_the_pair(case.game, solution)


# Copies, files, studies and plots


@every_pair
def test_pickled_and_saved_copies_give_the_same_numbers(case, tmp_path):
    solution = solved(case)
    solution.save(tmp_path / "solution.mfg")
    env = MeanFieldEnv(case.game, solution.mean_field)
    game, pickled, env = pickle.loads(pickle.dumps((case.game, solution, env)))
    assert_charges_by_hand(case, copy.deepcopy(env), is_vector=False)
    for other in (pickled, agents.load(tmp_path / "solution.mfg")):
        np.testing.assert_array_equal(other.policy, solution.policy)
        np.testing.assert_array_equal(other.aggregate, solution.aggregate)
        frozen = other.mean_field
        again = agents.exploitability(game, own_policy(case), frozen, grid=grid_of(case))
        assert again == pytest.approx(own_regret(case), abs=1e-12)
        assert regret(case, other.policy, frozen) == pytest.approx(0, abs=1e-6)


@pytest.mark.processes
@pytest.mark.timeout(0)
def test_a_study_s_worker_finds_the_same_solutions(request, tmp_path):
    cases = cases_for(request.config, strength=1, seed=0)
    games = [
        {"game": f"{tiny_games.__file__}:tiny_game", "parameters": {"case": str(case)}}
        | {"label": str(case)}
        | ({"grid": NODES} if grid_of(case) else {})
        for case in cases
    ]
    study = {"games": games, "methods": ["auto"], "starts": 1}
    result = experiments.run_study(study, out=tmp_path, workers=1)
    assert result.failures == []
    costs = [row["cost"] for row in result.rows]
    assert costs == pytest.approx([solved(case).cost for case in cases], abs=1e-9)


@every_value
def test_solutions_and_runs_are_drawn(case):
    solution = solved(case)
    results = [solution]
    if case.interaction != "prices":
        steps = case.horizon or 3
        results.append(mfg_env.simulate(case.game, solution.policy, 20, steps=steps, seed=0))
    for result in results:
        figure = experiments.plot(result, game=case.game)
        figure.savefig(io.BytesIO(), dpi=20)
        assert all(axes.has_data() for axes in figure.axes if axes.axison)


# Common noise


def flow_by_hand(case, along):
    """The mean levels of a crowd that plays a scenario's policy, and meets its shocks."""
    rng = np.random.default_rng(1)
    env = gymnasium.make_vec("mfg/MeanField-v0", by_hand.PLAYERS, game=case.game)
    x = state_in(case, env.reset(seed=0)[0])
    levels = [case.level(x).mean()]
    for t in range(case.horizon):
        parts = (
            {name: x[name] for name in ("place", "mood")}
            if case.states == "named"
            else {"state": x}
        )
        v = case.effort(along.policy.predict({"time": np.full(by_hand.PLAYERS, t)} | parts)[0])
        u = case.level(x)
        has_prices = case.interaction == "prices"
        m = case.signal(along.aggregate[t]) if has_prices else by_hand.crowd_signal(case, u, v, t)
        x = by_hand.moved(case, case.drift(u, v, m, t + along.shocks[t + 1]), rng)
        levels.append(case.level(x).mean())
    return levels


def cost_with_shocks(game, mean_field, policy):
    env = gymnasium.make_vec("mfg/MeanField-v0", by_hand.PLAYERS, game=game, mean_field=mean_field)
    seen, memory, cost = env.reset(seed=0)[0], None, 0
    for _ in range(game.horizon):
        actions, memory = policy.predict(seen, memory)
        seen, rewards, *_ = env.step(actions)
        cost -= rewards.mean()
    return cost


@every_value
def test_under_common_noise_a_solution_is_what_players_pay_and_do(case, tmp_path):
    case = replace(case, time="horizon", steps=2)
    game, grid = pickle.loads(pickle.dumps(case.game_with_shocks)), grid_of(case)
    found = agents.solve(game, grid=grid, strict=False)
    if any("may need players to mix" in note for note in found.notes):
        pytest.skip("As the manual says, these prices are not found if players must mix.")
    found.save(tmp_path / "solution.mfg")
    solution = agents.load(tmp_path / "solution.mfg")
    assert solution.converged
    assert_errors_are_those_of_the_pair(game, solution)
    along = solution.scenario([0, 0, 1])
    levels = [case.mean_level(along.mean_field.at(t)) for t in range(3)]
    assert levels == pytest.approx(flow_by_hand(case, along), abs=SAMPLED)
    frozen = solution.mean_field
    own = as_policy(game, lambda x, t, z: case.policy(x, t + z))
    best = agents.best_response(game, frozen, grid=grid)
    paid = [cost_with_shocks(game, frozen, policy) for policy in (solution.policy, best, own)]
    lost = agents.exploitability(game, own, frozen, grid=grid)
    assert paid == pytest.approx(solution.cost + np.array([0, 0, lost]), abs=2 * SAMPLED)
    experiments.plot(solution, game=game).savefig(io.BytesIO(), dpi=20)


@every_value
@pytest.mark.long
def test_each_method_takes_common_noise_or_is_refused(case, root):
    case = replace(case, time="horizon", steps=2)
    game, grid = case.game_with_shocks, grid_of(case)
    own = as_policy(game, lambda x, t, z: case.policy(x, t + z))
    calls = {
        "solve": partial(agents.solve, game, grid=grid, max_iter=2, strict=False),
        "learn": partial(agents.learn, game, steps=20_000, seed=0),
        "nash_gap": partial(agents.nash_gap, game, own, 2, precision=0.05, seed=0),
    }
    for function, call in calls.items():
        for method, is_taken in methods_of(root, function, case, "common noise").items():
            options = {"temperature": 0.5} if method == "regularised" else {}
            if not is_taken:
                with pytest.raises(ValueError, match=f"{method} does not work with|{NO_PLAYERS}"):
                    call(method=method, **options)
            elif method != "auto" and function != "nash_gap":
                result = call(method=method, **options)
                assert_errors_are_those_of_the_pair(game, result)
            elif method != "auto":
                gap = call(method=method)
                run = mfg_env.simulate(game, own, 2, replications=150, seed=0)
                error = np.hypot(run.cost_error, gap.cost_error)
                assert gap.cost == pytest.approx(run.cost, abs=4 * error)
