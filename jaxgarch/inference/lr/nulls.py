"""Which points the Monte Carlo test can take as its null, and what it assumes of them."""

import numpy as np

from jaxgarch.engine.batches import trait_at
from jaxgarch.errors import InputError
from jaxgarch.models.mean import ar_weights, longest_lag
from jaxgarch.models.model import Model
from jaxgarch.models.structure import by_name, can_explode, measure_of, regressors_of
from jaxgarch.notes import Note
from jaxgarch.series.points import admissible, broken_rules


def stationary_rows(model: Model, table: np.ndarray) -> np.ndarray:
    """Luger's simulated samples must reach their stationary law during the burn-in."""
    stable = np.ones(len(table), bool)
    if can_explode(model):
        stable = ~(np.abs(trait_at(model, "persistence", table)) >= 1)
    if order := longest_lag(model.mean):
        companion = np.tile(np.eye(order, k=-1), (len(table), 1, 1))
        companion[:, 0] = np.stack(ar_weights(model.mean, by_name(model, table)), axis=-1)
        stable &= np.abs(np.linalg.eigvals(companion)).max(axis=1) < 1
    return stable


def check_nulls(model: Model, table: np.ndarray, what: str) -> None:
    faults = [
        *broken_rules(model, table, searched=True),
        (
            "the process must be stationary: lower the alphas or betas",
            ~stationary_rows(model, table),
        ),
    ]
    for rule, rows in faults:
        if rows.any():
            where = what if len(table) == 1 else f"Row {np.argmax(rows)} of {what}"
            raise InputError(
                f"{where} cannot be tested: {rule}. Choose a point inside the parameter space."
            )


def testable_part(model: Model, table: np.ndarray) -> tuple[np.ndarray, list[Note]]:
    """A grid without the points that break a joint limit, such as stationarity."""
    kept = admissible(model, table, searched=True)
    if kept.any():
        kept[kept] = stationary_rows(model, table[kept])
    if kept.all() or not kept.any():
        return table, []
    text = (
        f"{(~kept).sum():,} of the grid's {len(kept):,} points were left out, as they are not "
        "stationary or lie outside the parameter space."
    )
    return table[kept], [Note("points_left_out", text)]


def assumption_for(model: Model) -> str:
    text = (
        f"if the innovations follow the {model.dist.label} distribution and the process is "
        "stationary."
    )
    if measure_of(model):
        text += " The measure's own noise must be normal, and independent of them."
    text += model.variance._own_remarks.simulated_null
    if regressors_of(model):
        text += " With regressors, the burn-in holds them at their means."
    return text
