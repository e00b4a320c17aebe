"""The mean field of a Gymnasium environment, which changes only between episodes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array, one_of
from mfg_env.basics.trees import Successors, drawn
from mfg_env.definition.game.base import Game, field_of, graph_of
from mfg_env.definition.spaces.flows import law_of_stage
from mfg_env.definition.spaces.measures import Measure, MeasureLike
from mfg_env.envs.base import own_state_observer, state_to_copy
from mfg_env.policies.masks import STAGE_OPTION
from mfg_env.policies.observations import observer_of

#: Some copies of an environment, and the stage that they have all reached.
Group = tuple[Array | slice, int]
_ALL = slice(None)


class FrozenField:
    """The part that the single and the vector environment share: μ, and the game frozen at it.

    With a horizon μ is a flow, and the game is frozen at each of its stages. Under common noise
    each copy of the environment draws shocks of its own.
    """

    _seeded = False
    #: The steps that the current episode has taken.
    _steps = 0
    #: Whether the current episode has reached a terminal stage.
    _is_terminated = False

    def _hold(
        self, game: Game, mean_field: MeasureLike | None, observation: str, informed: bool
    ) -> None:
        """Set up an environment for a game at ``mean_field``, by default its initial law."""
        self.game = game
        self._graph = graph_of(game)
        self._rules = self._graph.rules
        self._observer = own_state_observer(self._graph.observed_states, observation)
        if informed:
            self._observer = observer_of(self._graph.observed_states, "informed")
        default = self._graph.constant_field(game.initial)
        self._freeze(default if mean_field is None else field_of(game, mean_field))
        self._mean_field, self._frozen_stages, self._frozen_moves = self._next_episode
        self._enter([(_ALL, 0)])

    def __getstate__(self) -> dict[str, Any]:
        # Gymnasium marks a generator that was set by hand with the seed −1.
        seeded = self._seeded or vars(self).get("_np_random_seed") == -1
        return state_to_copy(self, "_np_random", seeded)

    @property
    def mean_field(self) -> Measure:
        """The μ of the current episode."""
        return self._mean_field

    def set_mean_field(self, mean_field: MeasureLike) -> None:
        """Use another μ from the next episode on.

        Args:
            mean_field: A ``Measure``, its weights (S,), or the aggregate of an interaction. With
                a horizon, those of each step.

        >>> from mfg_env import MeanFieldEnv, make_game
        >>> env = MeanFieldEnv(make_game("left_right"))
        >>> env.set_mean_field([0, 1])
        >>> env.reset()
        (np.int64(1), {})
        """
        self._freeze(field_of(self.game, mean_field))

    def _freeze(self, law: Measure) -> None:
        """Freeze the rules of every stage at a mean field, for use from the next episode on."""
        self._next_episode = law, *self._graph.freeze(law)

    def _begin(
        self, n: int, seed: int | None, options: dict[str, Any] | None, rng: np.random.Generator
    ) -> Array:
        """Start n episodes with the options of ``reset``, and return their first states.

        The mean field that was set last takes effect here.
        """
        self._seeded = self._seeded or seed is not None
        options = dict(options or {})
        stage = options.pop(STAGE_OPTION, None)
        for key in options:
            one_of("reset option", key, ("mean_field", "state"))
        if "mean_field" in options:
            self.set_mean_field(options["mean_field"])
        self._mean_field, self._frozen_stages, self._frozen_moves = self._next_episode
        self._steps = 0
        self._enter(_split(_ALL, n, self._graph.roots, rng) if stage is None else [(_ALL, stage)])
        if "state" in options:
            states = self._rules.states.members("state", [options["state"]] * n, n)
            if stage is None:
                self._graph.require_viable(states, "state")
            return states
        return self._rules.states.draw(law_of_stage(self._mean_field, 0), n, rng)

    def _enter(self, groups: list[Group]) -> None:
        """Put the copies of the environment at new stages, all of which lie at the same step."""
        self._groups = groups
        #: The frozen rules of the first copy.
        self._frozen = self._frozen_stages[groups[0][1]]
        self._is_terminated = self._graph.is_terminal(groups[0][1])

    def _next_groups(self, n: int, rng: np.random.Generator) -> list[Group]:
        """Draw the stages that the n copies go on to."""
        return [
            group
            for copies, stage in self._groups
            for group in _split(copies, n, self._graph.stages[stage].successors, rng)
        ]

    def _for_each_copy(self, work: Callable[[Array | slice, int], Array]) -> Array:
        """Call ``work(copies, stage)`` for each group, and join the rows in the copies' order."""
        if len(self._groups) == 1:
            return work(*self._groups[0])
        order = np.argsort(np.concatenate([np.asarray(copies) for copies, _ in self._groups]))
        return np.asarray(np.concatenate([work(*group) for group in self._groups])[order])

    def _terminal_costs(self, states: Array) -> Array | float:
        """Each copy's terminal cost, discounted by one step, or 0 before the episode ends."""
        if not self._is_terminated:
            return 0.0
        return self.game.discount * self._for_each_copy(
            lambda copies, stage: self._frozen_stages[stage].paid_at_the_end(states[copies])
        )

    def _seen(self, states: Array) -> tuple[Array, Array | None]:
        """What the observer needs: the states with any stage, and the summary of μ if it shows."""
        with_stage = self._for_each_copy(
            lambda copies, stage: self._graph.with_stage(states[copies], stage)
        )
        if not self._observer.informed:
            return with_stage, None

        def summaries(copies: Array | slice, stage: int) -> Array:
            summary = self._rules.states.summary(law_of_stage(self._mean_field, stage))
            return np.tile(summary, (len(states[copies]), 1))

        return with_stage, self._for_each_copy(summaries)

    def _laws(self, n: int) -> list[Measure]:
        """The law of states at the current stage of each of n copies."""
        stages = self._for_each_copy(lambda copies, stage: np.full(n, stage)[copies])
        return [law_of_stage(self._mean_field, stage) for stage in stages]


def _split(
    copies: Array | slice, n: int, options: Successors, rng: np.random.Generator
) -> list[Group]:
    """Let each of some among n copies draw one of the stages ``options``, and group them by it."""
    if len(options) == 1:
        return [(copies, options[0][0])]
    numbers = np.arange(n)[copies]
    stages = drawn(options, rng, len(numbers))
    return [(numbers[stages == stage], stage) for stage in np.unique(stages).tolist()]
