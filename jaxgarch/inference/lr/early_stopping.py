"""Step 3 of Algorithm 2 with fewer refits: a point stops once its p-value is sure to pass."""

import numpy as np

from jaxgarch.engine.batches import fit_slots
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.inference.lr.algorithms import NullSimulation, simulated_ratios


def count_exceedances(
    simulation: NullSimulation,
    enough: int,
    replicates: int,
    items: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> Outputs:
    """For each point, how many simulated statistics reach the observed one, stopping at `enough`.

    `items` holds the points, their observed statistics and their first replicate numbers.
    """
    table, observed, offsets = items
    counts, refits, failed = np.zeros((3, len(table)), int)
    done, step = 0, 2 * enough
    while done < replicates and len(pending := np.flatnonzero(counts < enough)):
        numbers = np.arange(done, min(replicates, done + min(step, 1024)))
        group = max(1, 4 * fit_slots(simulation.length) // len(numbers))
        for rows in np.split(pending, range(group, len(pending), group)):
            found = simulated_ratios(simulation, (table[rows], offsets[rows, None] + numbers))
            counts[rows] += (found["ratios"] >= observed[rows, None]).sum(axis=1)
            failed[rows] += found["failed"].sum(axis=1)
        refits[pending] += len(numbers)
        done, step = done + len(numbers), replicates
    return {"count": counts, "refits": refits, "failed": failed}
