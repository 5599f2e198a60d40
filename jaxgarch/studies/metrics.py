"""From the points that a method accepts, or its intervals, to each trial's metrics."""

import numpy as np

from jaxgarch.studies.trials import Trials

Metrics = dict[str, np.ndarray]


def candidates_of(trials: Trials) -> np.ndarray:
    """The points to test in every trial: the truth, the false points, and those for areas."""
    return np.vstack([trials.truth, trials.nulls, trials.points])


def pairs_of(trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """Every (trial, candidate) pair: the candidates repeated, and each row's trial."""
    candidates = candidates_of(trials)
    return np.tile(candidates, (len(trials.numbers), 1)), np.repeat(
        np.arange(len(trials.numbers)), len(candidates)
    )


def region_metrics(trials: Trials, inside: np.ndarray) -> Metrics:
    """Coverage, size, power, relative area and widths, from each pair's membership."""
    inside = inside.reshape(len(trials.numbers), -1)
    covered = inside[:, 0]
    accepted = inside[:, 1 : 1 + len(trials.nulls)]
    members = inside[:, 1 + len(trials.nulls) :]
    found = {"coverage": covered, "size": ~covered}
    found.update({f"power:null {k}": ~column for k, column in enumerate(accepted.T)})
    if len(trials.points):
        found["relative_area"] = members.mean(axis=1)
        for name, values in zip(trials.model.names, trials.points.T, strict=True):
            if np.ptp(values):
                high = np.where(members, values, -np.inf).max(axis=1)
                low = np.where(members, values, np.inf).min(axis=1)
                found[f"width:{name}"] = np.maximum(high - low, 0.0)
    return found


def interval_metrics(trials: Trials, lower: np.ndarray, upper: np.ndarray) -> Metrics:
    found = {}
    for k, name in enumerate(trials.model.names):
        if name in trials.model.free_names:
            found[f"interval_coverage:{name}"] = (lower[:, k] <= trials.truth[k]) & (
                trials.truth[k] <= upper[:, k]
            )
            found[f"interval_width:{name}"] = upper[:, k] - lower[:, k]
    return found
