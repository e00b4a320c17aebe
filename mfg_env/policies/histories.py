"""The memory of a policy under common noise: the history of the shocks that it has observed."""

from typing import Any, cast

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.timed_states import ShockStates
from mfg_env.policies.observations import ShockObserver


def remembered_stages(
    observer: ShockObserver, observations: Array, memory: Any, episode_start: Any
) -> Array:
    """The stage (n,) that each of n players has reached, given checked observations.

    ``memory`` holds the stages at the call before, or is None. It is not needed for a player whose
    step and shock can follow one history alone.
    """
    shown = cast(ShockStates, observer.shown)
    rows = observer.inner.split(observations)[0]
    steps, shocks = rows[:, :2].astype(int).T
    stages = shown.split_stage(rows)[1]
    if memory is not None and len(memory) != len(rows):
        raise ValueError(f"state is the memory of {len(memory)} players, and {len(rows)} observe.")
    is_fresh = np.broadcast_to(memory is None or np.asarray(episode_start, dtype=bool), len(rows))
    for player in np.flatnonzero(shown.histories[steps, shocks] != 1):
        date = steps[player], shocks[player]
        if not shown.histories[date]:
            raise ValueError(f"The shock {date[1]} cannot be seen at step {date[0]} of this game.")
        options = () if is_fresh[player] else shown.tree[memory[player]]
        fitting = [
            stage
            for stage, _ in options
            if (shown.tree.times[stage], shown.tree.shocks[stage]) == date
        ]
        if not fitting:
            raise ValueError(
                f"This policy depends on the history of shocks, and several lead to the shock "
                f"{date[1]} at step {date[0]}. Call it once a step, and hand its memory on: "
                "action, state = policy.predict(observation, state)."
            )
        stages[player] = fitting[0]
    return stages
