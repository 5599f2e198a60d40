"""A self-refining search for a set that is known only through a test of single points."""

from collections.abc import Callable, Mapping

import numpy as np

from jaxgarch.engine.launch import join
from jaxgarch.inference.regions.criterion import Verdicts
from jaxgarch.notes import Note
from jaxgarch.wording import offered, option

_SETTLED_ROUNDS = 3

_End = tuple[int, float]
"""A tracked quantity's column, and -1 for its lower end or 1 for its upper."""


def spread_points(count: int, size: int) -> np.ndarray:
    """Evenly spread points in the unit cube, from Roberts' additive sequence."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, size + 1)) % 1


def count_pieces(coordinates: np.ndarray, inside: np.ndarray) -> int:
    """The number of separate clusters of inside points, among evenly spread points.

    Specks are ignored, since a ragged edge sheds them. Above three dimensions the points are too
    sparse to tell, and the answer is 1.
    """
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    varying = np.ptp(coordinates, axis=0) > 0
    size, members = int(varying.sum()), np.flatnonzero(inside)
    if not 0 < size <= 3 or len(members) < 12 or len(inside) > 200_000:
        return 1
    scaled = coordinates[:, varying] / np.ptp(coordinates[:, varying], axis=0)
    near = KDTree(scaled).query(scaled[members], min(len(inside), 3**size + 3 * (size > 1)))[1]
    sources = np.broadcast_to(members[:, None], near.shape)
    linked = inside[near]
    graph = coo_array((np.ones(linked.sum()), (sources[linked], near[linked])), (len(inside),) * 2)
    sizes = np.bincount(csgraph.connected_components(graph, directed=False)[1][members])
    return max(1, int((sizes >= max(4, 0.02 * len(members))).sum()))


def pieces_note(pieces: int) -> list[Note]:
    if pieces <= 1:
        return []
    return [
        Note(
            "disconnected_region",
            f"The region is disconnected, in {pieces} pieces. Its intervals span the gaps.",
        )
    ]


class RegionSearch:
    """Tested points within a box of coordinates.

    Args:
        place: Maps coordinates to parameter vectors.
        judge: Tests parameter vectors.
        track: Maps parameter vectors to the quantities (points, count) whose ranges must settle.
        allowed: Says which parameter vectors may be tested.
    """

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        place: Callable[[np.ndarray], np.ndarray],
        judge: Callable[[np.ndarray], Verdicts],
        track: Callable[[np.ndarray], np.ndarray],
        seed: int,
        allowed: Callable[[np.ndarray], np.ndarray] = lambda table: np.ones(len(table), bool),
    ) -> None:
        self.lower, self.upper = lower.astype(float), upper.astype(float)
        self.place = place
        self.judge = judge
        self.track = track
        self.allowed = allowed
        self.random = np.random.default_rng(seed)
        self.members = np.empty((0, len(lower)))
        self._tracked = np.empty((0, 0))
        self._parts: list[tuple[np.ndarray, Verdicts]] = []

    def results(self) -> tuple[np.ndarray, Verdicts]:
        return join(self._parts)

    def test(self, coordinates: np.ndarray) -> np.ndarray:
        """Test the allowed points. Gives 1 for inside, 0 for outside and NaN for not allowed."""
        coordinates = np.clip(coordinates, self.lower, self.upper)
        table = self.place(coordinates)
        allowed, outcome = self.allowed(table), np.full(len(table), np.nan)
        if allowed.any():
            verdicts = self.judge(table[allowed])
            self.record(coordinates[allowed], verdicts)
            outcome[allowed] = verdicts["inside"]
        return outcome

    def record(self, coordinates: np.ndarray, verdicts: Verdicts) -> None:
        self._parts.append((coordinates, verdicts))
        if len(found := coordinates[verdicts["inside"]]):
            tracked = self.track(self.place(found))
            self._tracked = np.vstack([self._tracked, tracked]) if len(self.members) else tracked
            self.members = np.vstack([self.members, found])

    def fill(
        self, count: int, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Test points spread evenly over a box. Gives their coordinates and outcomes."""
        coordinates = lower + spread_points(count, len(lower)) * (upper - lower)
        return coordinates, self.test(coordinates)

    def surround(
        self, centre: np.ndarray, root: np.ndarray, count: int, sizes: tuple[float, float]
    ) -> None:
        """Test `centre` and a cloud about it, shaped by `root`, at log-uniform sizes."""
        steps = self.random.standard_normal((count, len(centre))) @ root.T
        self.test(np.vstack([centre, centre + steps * self._log_uniform(count, *sizes)]))

    def extent(self, margin: float) -> tuple[np.ndarray, np.ndarray]:
        """The members' bounding box, grown by `margin` of its size, within the search box."""
        low, high = self.members.min(axis=0), self.members.max(axis=0)
        pad = margin * (high - low)
        return np.maximum(low - pad, self.lower), np.minimum(high + pad, self.upper)

    def leaders(self, count: int) -> np.ndarray:
        """The `count` members furthest out at each end of each tracked quantity."""
        if not len(self.members):
            return self.members
        order = np.argsort(self._tracked, axis=0, kind="stable")
        return self.members[np.unique([order[:count], order[-count:]])]

    def touching(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coordinate, whether the set reaches the box's lower and upper face."""
        if not len(self.members):
            return np.zeros(len(self.lower), bool), np.zeros(len(self.lower), bool)
        near = 1e-3 * (self.upper - self.lower)
        low, high = self.members.min(axis=0), self.members.max(axis=0)
        return low <= self.lower + near, high >= self.upper - near

    def widen(self, lowest: np.ndarray, highest: np.ndarray) -> bool:
        """Double the box across each face that the set reaches, short of the hard limits."""
        (low, high), size = self.touching(), self.upper - self.lower
        low, high = low & (self.lower > lowest), high & (self.upper < highest)
        self.lower = np.where(low, np.maximum(self.lower - size, lowest), self.lower)
        self.upper = np.where(high, np.minimum(self.upper + size, highest), self.upper)
        return bool(low.any() or high.any())

    def push(
        self, each: int, rounds: int, tolerance: float, is_spent: Callable[[], bool] = lambda: False
    ) -> bool:
        """Push both ends of every tracked range outward. Says whether they all settled."""
        if not len(self.members):
            return True
        ends = [(k, sign) for k in range(self._tracked.shape[1]) for sign in (-1.0, 1.0)]
        quiet = dict.fromkeys(ends, 0)
        for _ in range(rounds):
            moving = [end for end in ends if quiet[end] < _SETTLED_ROUNDS]
            if not moving or is_spent():
                return not moving
            before = {(k, sign): np.max(sign * self._tracked[:, k]) for k, sign in ends}
            self.test(self._proposals(moving, each, before))
            with np.errstate(invalid="ignore"):
                for k, sign in ends:
                    gain = np.max(sign * self._tracked[:, k]) - before[k, sign]
                    quiet[k, sign] = (
                        0 if gain > tolerance * np.ptp(self._tracked[:, k]) else quiet[k, sign] + 1
                    )
        return min(quiet.values()) >= _SETTLED_ROUNDS

    def _log_uniform(self, count: int, low: float, high: float) -> np.ndarray:
        return np.exp(self.random.uniform(np.log(low), np.log(high), (count, 1)))

    def _proposals(self, ends: list[_End], each: int, records: Mapping[_End, float]) -> np.ndarray:
        """Up to `each` points beyond each end's record.

        Steps are differences between members, so they follow the set's shape: those between the
        leaders slide along its edge, and the others cross it.
        """
        count, size, clouds = 3 * each, len(self.lower), []

        def differences(points: np.ndarray) -> np.ndarray:
            pairs = points[self.random.integers(len(points), size=(2, count))]
            return pairs[0] - pairs[1]

        for k, sign in ends:
            leaders = self.members[
                np.argsort(-sign * self._tracked[:, k], kind="stable")[: 6 * size]
            ]
            steps = differences(leaders) * self._log_uniform(count, 0.2, 2.0)
            steps += differences(self.members) * self._log_uniform(count, 0.005, 0.7)
            steps += 1e-4 * (self.upper - self.lower) * self.random.standard_normal((count, size))
            parents = leaders[self.random.integers(min(3, len(leaders)), size=count)]
            clouds.append(np.stack([parents + steps, parents - steps], axis=1).reshape(-1, size))
        candidates = np.clip(np.vstack(clouds), self.lower, self.upper)
        table = self.place(candidates)
        allowed = self.allowed(table)
        tracked = np.full((len(table), self._tracked.shape[1]), np.nan)
        if allowed.any():
            tracked[allowed] = self.track(table[allowed])
        chosen = []
        for i, (k, sign) in enumerate(ends):
            rows = np.arange(2 * count * i, 2 * count * (i + 1))
            chosen.append(rows[sign * tracked[rows, k] > records[k, sign]][:each])
        return candidates[np.concatenate(chosen)]

    def measure(self, count: int, coarse: tuple[np.ndarray, np.ndarray]) -> tuple[float, int]:
        """The set's share of the allowed part of the box, and its number of pieces.

        A finer fill of the set's own extent replaces the `coarse` fill of the whole box there.
        """
        if not len(self.members):
            return 0.0, 0
        low, high = self.extent(0.1)
        coordinates, outcome = self.fill(count, low, high)
        share = np.prod((high - low) / (self.upper - self.lower))
        area = share * np.nansum(outcome) / count / max(np.mean(~np.isnan(coarse[1])), 1e-9)
        tested = ~np.isnan(outcome)
        pieces = count_pieces(coordinates[tested], outcome[tested] == 1) if tested.any() else 1
        return float(min(area, 1.0)), pieces

    def edge_notes(self, names: list[str], lowest: np.ndarray, highest: np.ndarray) -> list[Note]:
        """A notice of the faces that the set reaches although the parameters could go further."""
        low, high = self.touching()
        reached = (low & (self.lower > lowest)) | (high & (self.upper < highest))
        listed = ", ".join(name for name, flag in zip(names, reached, strict=True) if flag)
        if not listed:
            return []
        return [
            Note(
                "edge_of_search",
                f"The region touches the edge of the search in {listed}, and may extend beyond it.",
            )
        ]


def unsettled_note() -> Note:
    remedy = f"Raise {option('resolution')}." if offered("resolution") else "They may be too short."
    return Note(
        "unsettled_search",
        f"The intervals' ends were still moving when the search stopped. {remedy}",
    )
