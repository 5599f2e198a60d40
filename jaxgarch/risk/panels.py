"""Forecasts and losses for each series of a panel's `Fits`, from one batch."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import residuals_at
from jaxgarch.engine.checkpoint import Outputs
from jaxgarch.engine.draws import path_uniforms
from jaxgarch.errors import InputError
from jaxgarch.fitting.cautions import contradict_law, contradicted_law_note
from jaxgarch.fitting.each_series import notes_with_failures, panel_cautions, series_names
from jaxgarch.fitting.fit_many import Fits, panel_evaluation_of
from jaxgarch.fitting.prediction import each_series
from jaxgarch.kernels.batch import SeriesBatch
from jaxgarch.kernels.forecast import ForecastSpec, Horizon
from jaxgarch.limits import check_probability
from jaxgarch.notes import Note
from jaxgarch.results.panel import PanelResults
from jaxgarch.risk.losses import loss_spec, read_losses
from jaxgarch.risk.tails import RiskQuery, check_residuals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelForecast(PanelResults):
    """Each series' forecasts. The table's rows are (series, step), and `[name]` gives one's own.

    Attributes:
        origin: The label of each series' last observation.
    """

    method: str
    origin: pd.Series

    def _by_step(self, column: str) -> pd.DataFrame:
        values = self._table[column].to_numpy().reshape(len(self), -1).T
        steps = pd.RangeIndex(1, len(values) + 1, name="step")
        return pd.DataFrame(values, steps, self.status.index, copy=True)

    @property
    def variance(self) -> pd.DataFrame:
        """A row for each step ahead and a column for each series, as in `Forecast`."""
        return self._by_step("variance")

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of `variance`."""
        return self._by_step("volatility")

    @property
    def mean(self) -> pd.DataFrame:
        """The expected returns."""
        return self._by_step("mean")

    def _of_series(self, row: int) -> pd.DataFrame:
        steps = len(self._table) // len(self)
        return self._table.iloc[row * steps : (row + 1) * steps].droplevel(0)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelRisk(PanelResults):
    """Each series' losses, as in `ValueAtRisk`. `[name]` gives its row of the table.

    Attributes:
        origin: The label of each series' last observation.
    """

    tail: float
    horizon: int
    method: str
    origin: pd.Series

    @property
    def var(self) -> pd.Series:
        """Each series' value at risk."""
        return self._table["var"].copy()

    @property
    def es(self) -> pd.Series:
        """Each series' expected shortfall."""
        return self._table["es"].copy()

    def _of_series(self, row: int) -> pd.Series:
        return self._table.iloc[row].copy()


def check_panel_source(uncertainty: object, level: float | None) -> bool:
    """Whether bands are asked for."""
    if level is not None:
        check_probability("level", level)
    if not (
        uncertainty is None
        or (isinstance(uncertainty, str) and uncertainty in ("intervals", "delta"))
    ):
        raise InputError("For a panel, uncertainty must be 'intervals' or 'delta'.")
    return uncertainty is not None


def band_text(uncertainty: str | None, level: float | None) -> str:
    text = f"\nlower and upper: approximate {100 * (level or 0.95):g}% bands ({uncertainty})"
    return "" if uncertainty is None else text


def origins(fits: Fits, status: pd.Series) -> pd.Series:
    labels = panel_evaluation_of(fits).data.last_labels
    return pd.Series(labels, status.index, name="origin")


def panel_notes(
    fits: Fits, status: pd.Series, remarks: list[list[Note]], result: str
) -> tuple[Note, ...]:
    """The panel's own notes name its halts once."""
    others = ([x for x in own if x.code not in ("halt", "past_halt")] for own in remarks)
    return *fits.notes, *notes_with_failures(status, others, result)


def _figures(
    spec: ForecastSpec,
    query: RiskQuery,
    draws: np.ndarray | None,
    params: np.ndarray,
    batch: SeriesBatch,
) -> Outputs:
    model, shared = spec.model, Horizon(uniforms=draws, tail=np.float64(query.tail))
    output = each_series(spec, params, batch, Horizon(batch.length), shared)
    flags = np.zeros(len(params), bool)
    if spec.output == "moments":
        return {"figures": output, "contradicted": flags}
    figures, method = np.empty((len(params), 2)), loss_spec(model, query)[1]
    for length in np.unique(batch.length):
        own, rows = (
            batch.length == length,
            slice(None) if query.simulated else slice(model.hold_back, length),
        )
        figures[own] = read_losses(rows, method, query, output[own])
    if not query.historical:
        residuals = zip(residuals_at(model, params, batch), batch.length, strict=True)
        flags = contradict_law(model, params, [z[model.hold_back : n] for z, n in residuals])
    return {"figures": figures, "contradicted": flags}


def batched(
    fits: Fits, spec: ForecastSpec, query: RiskQuery
) -> tuple[Outputs, pd.Series, list[list[Note]]]:
    """As `map_series` gives them: the moments by step, or the two losses. Series share paths."""
    fitted, model, remarks = panel_evaluation_of(fits), fits.model, panel_cautions(fits)
    status, counts = fits.status.to_numpy(object, copy=True), fits.nobs.to_numpy()
    status[fitted.usable] = "ok"
    for count in np.unique(counts[fitted.usable]).tolist():
        try:
            check_residuals(count, query.method, query.tail)
        except InputError as error:
            status[(counts == count) & (status == "ok")] = f"bad input: {error}"
    figures = np.full((len(fits), 2, *[spec.horizon] * (spec.output == "moments")), np.nan)
    if len(chosen := np.flatnonzero(status == "ok")):
        draws = None
        if spec.source != "analytic":
            draws = path_uniforms(model, spec.horizon, query.paths, query.seed)
        task = partial(_figures, spec, query, draws)
        rows = fitted.mapped(task, chosen, 256 if draws is None else 64)
        figures[chosen], note = rows["figures"], contradicted_law_note(model)
        for k in chosen[rows["contradicted"]]:
            remarks[k].append(note)
    return {"figures": figures}, pd.Series(status, series_names(fits), name="status"), remarks
