"""The Wasserstein-1 distance (W1) from the empirical law of simulated players to a mean field."""

import numpy as np

from mfg_env import Measure, Run
from mfg_env.basics.checks import Array
from mfg_env.players.run import law_at

#: In two or more dimensions each W1 is a linear programme, which is slow on more points than this.
_FEW_POINTS = 30
#: How many distances are computed where they are slow.
_FEW_DISTANCES = 6


def distances_of(run: Run, law: Measure) -> tuple[Array, Array]:
    """The steps (k,), and W1 from the empirical law e_t to ``law`` at those steps, (runs, k).

    All steps and all replications are used, unless W1 is slow to compute. Then only the first
    replication is used, at a few evenly spaced steps.
    """
    runs, steps = run.costs.shape
    times = np.arange(steps + 1)
    if law.points.shape[1] > 1 and len(law.points) > _FEW_POINTS:
        runs = 1
        times = np.unique(np.linspace(0, steps, _FEW_DISTANCES).astype(int))
    rows = [
        [run.game.distance(run.measure(t, r), law_at(run, law, t, r)) for t in times.tolist()]
        for r in range(runs)
    ]
    return times, np.array(rows)
