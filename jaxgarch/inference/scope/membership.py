"""ScoPe's membership alone, which needs fewer and rougher comparisons than a rank.

Of m - 1 comparisons, a point is in once it has lost m - accepted, and out once it has won
`accepted`. Each stage filters the data again, so there are few stages.
"""

import numpy as np

from jaxgarch.engine.batches import outranked_at, screened_at
from jaxgarch.engine.context import current
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.scope.comparisons import Permutations
from jaxgarch.kernels.scope.method import in_region, rank
from jaxgarch.kernels.scope.statistic import ScopeSpec


def _between(permutations: Permutations, first: int, last: int) -> Permutations:
    return permutations._replace(first=np.int32(first), last=np.int32(last))


def decide(
    spec: ScopeSpec,
    table: np.ndarray,
    batch: SeriesBatch,
    series: np.ndarray | None,
    permutations: Permutations,
    accepted: int,
) -> np.ndarray:
    """Whether each point is inside, comparing it only until that is certain."""
    m = int(permutations.last)
    wins, compared = np.zeros(len(table), int), np.ones(len(table), int)

    def compare(chosen: bool | np.ndarray, first: int, last: int) -> None:
        undecided = (wins < accepted) & (compared - 1 - wins < m - accepted)
        if first < last and len(rows := np.flatnonzero(chosen & undecided & (compared == first))):
            own = None if series is None else series[rows]
            wins[rows] += outranked_at(
                spec, table[rows], batch, own, _between(permutations, first, last)
            )
            compared[rows] = last

    # One stage admits the clear members, one is just long enough to reject a point that has won
    # all so far, and the rest finish.
    early = m if current().target.wide else min(m, 2 * (m - accepted) + 1)
    compare(True, 1, early)
    compare(wins == early - 1, early, accepted + 1)
    compare(True, early, m)
    compare(True, accepted + 1, m)
    return in_region(rank(wins), accepted)


def decide_screened(
    spec: ScopeSpec,
    table: np.ndarray,
    batch: SeriesBatch,
    permutations: Permutations,
    accepted: int,
) -> np.ndarray:
    """The same answer from float32, with float64 for each point that a close call could turn."""
    m = int(permutations.last)
    enough = np.array([[accepted], [m - accepted]])
    split = m if current().target.wide else accepted + 1
    counts = np.zeros((2, len(table)), int)
    for first, last in ((1, split), (split, m)):
        if first < last and len(rows := np.flatnonzero((counts < enough).all(axis=0))):
            counts[:, rows] += screened_at(
                spec, table[rows], batch, _between(permutations, first, last)
            )
    inside = (counts >= enough)[1]
    if len(rows := np.flatnonzero((counts < enough).all(axis=0))):
        wins = outranked_at(spec, table[rows], batch, None, permutations)
        inside[rows] = in_region(rank(wins), accepted)
    return inside
