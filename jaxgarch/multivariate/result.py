"""`DCCFit`: a conditional correlation model fitted to a panel."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from jaxgarch.errors import InputError
from jaxgarch.fitting.fit_many import Fits, data_of
from jaxgarch.kernels.correlation.recursion import NAMES, Products, correlation_of
from jaxgarch.labels import label_text
from jaxgarch.limits import MAX_FULL_ASSETS, MAX_PANEL_VALUES, check_limit
from jaxgarch.multivariate.data.labels import Weights, asset_places, checked_weights, period_place
from jaxgarch.multivariate.estimation.targets import persistence_of
from jaxgarch.multivariate.filter import PanelFilter, panel_inputs
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs, table_text
from jaxgarch.series.halts import warn_of_halts
from jaxgarch.series.regressors import Regressors, future_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Pairs = Sequence[tuple[Hashable, Hashable]] | None
_MOST_PAIRS_SHOWN = 3
_OF_THE_ESTIMATES = ("not_converged", "degenerate_fit", "persistence_at_bound")


@dataclass(frozen=True, eq=False, repr=False)
class DCCFit(Result):
    """A fitted CCC, DCC or asymmetric DCC model. Everything is in the returns' units.

    Wherever a method takes `at`, that is a period's label or position, and the answer knows only
    the returns before that period. By default it is the period after the last, for which a model
    with regressors needs their `regressors`.

    Attributes:
        params: Those of a, b, g and nu that the model has.
        status: As in `Fit`, or "margin failed" if only an asset's own fit did not converge.
        margins: Each asset's own fit, on the aligned returns. A row into which periods were merged
            is divided there by the root of their number.
        dropped: Each period that the alignment took, with its `reason` and an `asset` to blame.
        notes: What was dropped, and reasons to doubt the fit.
    """

    params: pd.Series
    status: str
    margins: Fits
    dropped: pd.DataFrame
    notes: tuple[Note, ...]
    _spec: DCCSpec
    _targets: tuple[np.ndarray, np.ndarray]
    _spans: np.ndarray | None = None

    @property
    def converged(self) -> bool:
        """Whether the correlation stage and every margin converged."""
        return self.status == "converged"

    @property
    def method(self) -> str:
        """The likelihood that was maximised: "full" or "composite"."""
        return self._spec.method

    @property
    def shrunk(self) -> bool:
        """Whether `target` was shrunk."""
        return self._spec.shrink

    @property
    def assets(self) -> pd.Index:
        """The assets' names."""
        return self.margins.params.index

    @property
    def nobs(self) -> int:
        """The number of periods in the likelihood."""
        return len(self._index) - self.margins.model.hold_back

    @cached_property
    def loglik(self) -> float:
        """The returns' full joint log-likelihood, whichever `method` was used.

        It is computed on first use, which takes seconds for hundreds of assets.
        """
        panel = self._filter
        scale = np.log(self.volatility.to_numpy()[panel.counted]).sum()
        return float(panel.decorrelated[1].sum() - scale)

    @property
    def persistence(self) -> float:
        """About the share of a move in the correlations that is left one period on."""
        panel = self._filter
        return persistence_of(self._spec, panel.point, panel.targets)

    @property
    def returns(self) -> pd.DataFrame:
        """The aligned returns."""
        return self._over_time(data_of(self.margins)[0] * self._stretch[:-1])

    @property
    def volatility(self) -> pd.DataFrame:
        """Each asset's conditional standard deviation."""
        return self._over_time(self._filter.margins.volatility[0, :-1] * self._stretch[:-1])

    @property
    def residuals(self) -> pd.DataFrame:
        """Each asset's standardised residuals, which are still correlated."""
        return self._over_time(self._filter.residuals)

    @property
    def target(self) -> pd.DataFrame:
        """The matrix that Q returns to. With a unit diagonal, it is the long-run correlation."""
        return self._by_asset(self._targets[0])

    def correlation(self, at: Hashable = None) -> pd.DataFrame:
        """The conditional correlation matrix of one period."""
        panel = self._filter
        return self._by_asset(panel.correlation_at(period_place(self._index, at)))

    def covariance(
        self, at: Hashable = None, *, regressors: Regressors | None = None
    ) -> pd.DataFrame:
        """The conditional covariance matrix of one period."""
        panel, period = self._filter, period_place(self._index, at)
        warn_of_halts(self.margins.notes)
        margins = panel.margins
        if period == panel.periods:
            future = future_columns(self.margins.model, regressors, self._index, 1)
            margins = panel.through_next(future)
        scale = margins.volatility[0, period] * self._stretch[period]
        return self._by_asset(panel.correlation_at(period) * np.outer(scale, scale))

    def correlations(self, pairs: Pairs = None) -> pd.DataFrame:
        """The correlation over time, with a column for each pair of names.

        By default these are the pairs with the highest, median and lowest long-run correlation.
        """
        panel = self._filter
        if pairs is None:
            places = _typical_pairs(panel.targets.whole)
        elif not len(pairs) or not all(isinstance(x, tuple | list) and len(x) == 2 for x in pairs):
            raise InputError("pairs must list pairs of assets, as in [('A', 'B'), ('A', 'C')].")
        else:
            places = np.array([asset_places(self.assets, pair, "pairs") for pair in pairs])
        values = len(places) * len(self._index)
        check_limit(
            f"Those pairs have {values:,} values", values, MAX_PANEL_VALUES, "Choose fewer."
        )
        names = pd.MultiIndex.from_arrays([self.assets.to_flat_index()[k] for k in places.T])
        return pd.DataFrame(panel.pair_paths(places), self._index, names.set_names([None, None]))

    def hedge_ratio(self, asset: Hashable, hedge: Hashable) -> pd.Series:
        """How much of `hedge` to sell against a unit of `asset`, over time: a conditional beta."""
        panel, (i, j) = self._filter, asset_places(self.assets, (asset, hedge), "hedge_ratio")
        warn_of_halts(self.margins.notes)
        scale = panel.margins.volatility[0, :-1]
        found = panel.pair_paths(np.array([[i, j]]))[:, 0] * scale[:, i] / scale[:, j]
        return pd.Series(found, self._index, name="hedge_ratio")

    def betas(
        self,
        against: Hashable | Weights = None,
        at: Hashable = None,
        *,
        regressors: Regressors | None = None,
    ) -> pd.Series:
        """Each asset's conditional beta on one asset, or on a portfolio given by its weights.

        By default the portfolio has equal weights.
        """
        if against is not None and isinstance(against, Hashable):
            weights = np.eye(len(self.assets))[asset_places(self.assets, [against], "against")[0]]
        else:
            weights = checked_weights(self.assets, against, "against").to_numpy()
        shared = self.covariance(at, regressors=regressors) @ weights
        return (shared / (shared @ weights)).rename("beta")

    def min_variance_weights(
        self, at: Hashable = None, *, long_only: bool = False, regressors: Regressors | None = None
    ) -> pd.Series:
        """The weights that sum to 1 and have the least conditional variance."""
        from scipy.optimize import nnls

        covariance = self.covariance(at, regressors=regressors).to_numpy()
        scale = np.sqrt(covariance.diagonal())
        upper = linalg.cholesky(correlation_of(covariance))
        # Up to scale, the weights minimise w' covariance w / 2 - sum(w), which is least squares.
        aim = linalg.solve_triangular(upper, scale.min() / scale, trans="T")
        found = (nnls(upper, aim)[0] if long_only else linalg.solve_triangular(upper, aim)) / scale
        return pd.Series(found / found.sum(), self.assets, name="weight")

    def plot(self, pairs: Pairs = None, ax: Axes | None = None) -> Figure:
        """Draw `correlations(pairs)` over time, and return the figure."""
        from jaxgarch.plots.correlations import draw_pairs

        return draw_pairs(self.correlations(pairs), ax)

    def plot_heatmap(self, at: Hashable = None, ax: Axes | None = None) -> Figure:
        """Draw `correlation(at)` with the assets ordered by cluster, and return the figure."""
        from jaxgarch.plots.correlations import draw_heatmap

        index = self._index
        place = period_place(index, at)
        when = (
            f"at {label_text(index[place])}" if at is not None else f"after {label_text(index[-1])}"
        )
        return draw_heatmap(self.correlation(at), f"Correlations {when}", ax)

    def to_frame(self) -> pd.DataFrame:
        """The correlation stage's estimates."""
        return self.params.to_frame("estimate")

    @cached_property
    def _filter(self) -> PanelFilter:
        point = self.params.reindex(NAMES, fill_value=0.0).to_numpy(float)
        margins = (panel_inputs(self.margins), len(self._index), self.margins.params.to_numpy())
        return PanelFilter(self._spec, *margins, point, Products(*self._targets))

    @property
    def _index(self) -> pd.Index:
        return data_of(self.margins)[1]

    @property
    def _stretch(self) -> np.ndarray:
        """Each row's volatility over one period's, and a 1 for the period after the last."""
        spans = np.ones(len(self._index)) if self._spans is None else self._spans
        return np.sqrt(np.r_[spans, 1])[:, None]

    def _over_time(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._index, self.assets, copy=True)

    def _by_asset(self, matrix: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(matrix, self.assets, self.assets, copy=True)

    def _document(self) -> dict[str, object]:
        spec, index = self._spec, self._index
        return {
            "correlation": spec.correlation,
            "dist": spec.dist,
            "convention": spec.convention,
            **self._attributes("params", "loglik", "persistence", "method", "shrunk", "nobs"),
            **self._attributes("converged", "status", "notes"),
            "assets": list(self.assets),
            "first": index[0],
            "last": index[-1],
            "dropped": self.dropped.reason.value_counts(),
            "margins": self.margins.to_dict(),
        }

    def _lines(self) -> list[str]:
        index, facts = self._index, [f"{self.method} likelihood"]
        facts += ["shrunk target"] * self.shrunk
        if "a" in self.params:
            facts.append(f"persistence {self.persistence:.4f}")
        if len(self.assets) <= MAX_FULL_ASSETS:
            facts.append(f"log-likelihood {self.loglik:.3f}")
        return [
            f"{self._spec}: {len(self.assets):,} assets, {len(index):,} periods from "
            f"{label_text(index[0])} to {label_text(index[-1])}; {self.status}",
            f"Each asset: {self.margins.model}",
            *[table_text(self.to_frame())] * bool(len(self.params)),
            "; ".join(facts).capitalize(),
            *paragraphs(self.notes, "Note: "),
        ]


def _typical_pairs(target: np.ndarray) -> np.ndarray:
    pairs = np.triu_indices(len(target), 1)
    order = np.argsort(-correlation_of(target)[pairs], kind="stable")
    chosen = np.unique(np.linspace(0, len(order) - 1, _MOST_PAIRS_SHOWN).astype(int))
    return np.transpose(pairs)[order[chosen]]


def filter_of(fit: DCCFit) -> PanelFilter:
    """The other files' way to a fit's arrays, which stay out of its public members."""
    return fit._filter  # noqa: SLF001


def spans_of(fit: DCCFit) -> np.ndarray | None:
    return fit._spans  # noqa: SLF001


def dcc_identity(fit: DCCFit, panel: PanelFilter | None = None) -> tuple[object, ...]:
    """Of the fit, or of its data under another model or point."""
    panel, (values, _, columns) = panel or filter_of(fit), data_of(fit.margins)
    return panel.spec.identity(), values, columns, fit.margins.params, panel.point


def cautions_of(fit: DCCFit) -> list[Note]:
    """The notes that all which is derived from a fit must carry."""
    # A fit that an earlier release saved has no note of its halts.
    notes = dict.fromkeys((*fit.notes, *fit.margins.notes))
    return [note for note in notes if note.severity != "info"]


def data_cautions_of(fit: DCCFit) -> list[Note]:
    """For what refits the returns, and so owes nothing to this fit's estimates."""
    return [note for note in cautions_of(fit) if note.code not in _OF_THE_ESTIMATES]
