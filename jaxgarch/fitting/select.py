"""Choosing among models by AIC or BIC."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.each_series import (
    is_panel,
    notes_with_failures,
    panel_cautions,
    panel_sample,
    series_names,
)
from jaxgarch.fitting.fit import fit_sample
from jaxgarch.fitting.fit_many import Fits, fit_panel, limits_reached, panel_and_model
from jaxgarch.fitting.fit_result import Fit, cautions_of, returns_and_model
from jaxgarch.limits import check_choice
from jaxgarch.models.laws.base import Law
from jaxgarch.models.model import Model, can_cap
from jaxgarch.models.process import Process
from jaxgarch.models.structure import measure_of, observed_columns, with_changes
from jaxgarch.models.variance import FAMILIES, arguments_of, family_named, takes_orders
from jaxgarch.models.variance.base import Variance
from jaxgarch.notes import Note
from jaxgarch.results.panel import PanelResults
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs
from jaxgarch.series.dated import check_same_start
from jaxgarch.series.regressors import Regressors
from jaxgarch.series.sample import check_model, prepare


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """Fits ranked by a criterion, with those that failed last. `fits[i]` is row i of `table`."""

    criterion: str
    table: pd.DataFrame
    fits: tuple[Fit, ...]

    @property
    def best(self) -> Fit:
        """The first fit in the ranking."""
        return self.fits[0]

    @property
    def notes(self) -> tuple[Note, ...]:
        """Reasons to doubt the data or the best fit."""
        return tuple(cautions_of(self.best))

    def to_frame(self) -> pd.DataFrame:
        """The ranked table."""
        return self.table.copy()

    def _document(self) -> dict[str, object]:
        return {
            "criterion": self.criterion,
            "ranking": self.table.to_dict("records"),
            "notes": self.notes,
        }

    def _lines(self) -> list[str]:
        heading = (
            f"Models ranked by {self.criterion.upper()}, all on the same {self.best.nobs:,} "
            "observations"
        )
        return [
            heading,
            self.table.to_string(float_format="{:.2f}".format, index=False),
            *paragraphs(self.notes, "Note: "),
        ]


_INCOMPARABLE = (
    "A Realized model's likelihood includes its measure's, so AIC and BIC cannot rank it against "
    "a model without that measure. Use compare, which scores forecasts."
)
_FIGURES = ("loglik", "aic", "bic", "status")
Orders = int | Iterable[int]
Laws = str | Law | Iterable[str | Law]
Families = str | type[Variance] | Iterable[str | type[Variance]]


def _listed(items: object) -> list[Any]:
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def _member(family: Callable[..., Process], arch: int, garch: int, base: Process) -> Process | None:
    """The family at these orders, with what else `base` says of it, or None if it has no such."""
    arguments, is_base = arguments_of(family), family is type(base)
    if takes_orders(family):
        own = {x: getattr(base, x) for x in list(arguments)[2:] if is_base and hasattr(base, x)}
        if not garch and family(1, 1, **own)._solver_hints.integrated:
            return None
        return family(arch, garch, **own)
    if not is_base and "measure" in arguments:
        raise InputError(_INCOMPARABLE)
    return base if is_base else family()


def _variants(
    base: Model, arch: Orders, garch: Orders, dists: Laws | None, families: Families | None
) -> Iterator[Model]:
    """`base` in each combination that is a model, keeping the limits on parameters that it has."""
    kinds = _listed(type(base.variance) if families is None else families)
    for kind, q, p, dist in product(
        kinds, _listed(arch), _listed(garch), _listed(dists or base.dist)
    ):
        if isinstance(kind, str):
            check_choice("families", kind, FAMILIES)
        family = family_named(kind) if isinstance(kind, str) else kind
        if (q or not p) and (variance := _member(family, q, p, base.variance)):
            cap = base.max_persistence if q and can_cap(variance) else None
            bare = with_changes(
                base, variance=variance, dist=dist, fixed=None, bounds=None, max_persistence=cap
            )
            fixed = [pair for pair in base.fixed if pair[0] in bare.names]
            bounds = [pair for pair in base.bounds if pair[0] in bare.names]
            yield with_changes(bare, fixed=fixed, bounds=bounds)


def _described(model: Model) -> dict[str, object]:
    return {
        "variance": model.variance.label,
        "mean": model.mean.label.replace(" mean", ""),
        "dist": model.dist.label,
        "parameters": len(model.free_names),
    }


def _ranked(fits: Iterable[Fit], criterion: str) -> Selection:
    ordered = sorted(fits, key=lambda fit: (not fit.converged, getattr(fit, criterion)))
    rows = [
        {
            **_described(fit.model),
            **{name: getattr(fit, name) for name in _FIGURES},
            "at_bound": " ".join(fit.at_bound),
        }
        for fit in ordered
    ]
    return Selection(criterion, pd.DataFrame(rows), tuple(ordered))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PanelSelection(PanelResults):
    """Each series' ranking. Its table has the rows (series, rank), and `[name]` is a `Selection`.

    Attributes:
        fits: The panel's fits, for each model.
    """

    criterion: str
    fits: tuple[Fits, ...]

    @property
    def best(self) -> pd.Series:
        """Each series' best `Model`, or None. Its `Fit` is `selection[name].best`."""
        models = np.array([*(x.model for x in self.fits), None], object)
        first = np.where(self.status == "ok", _order(self.fits, self.criterion)[:, 0], -1)
        return pd.Series(models[first], self.status.index, name="best")

    def _of_series(self, row: int) -> Selection:
        fitted = (x for x in self.fits if not x.status.iloc[row].startswith("bad input"))
        return _ranked((x[x.params.index[row]] for x in fitted), self.criterion)


def _order(fits: Sequence[Fits], criterion: str) -> np.ndarray:
    """For each series, the models from the best down."""
    keys = [[getattr(x, criterion) for x in fits], [~x.converged for x in fits]]
    return np.lexsort(np.array(keys, float), axis=0).T


def _of_panel(fits: list[Fits], criterion: str) -> PanelSelection:
    order, names = _order(fits, criterion), series_names(fits[0])
    places = order, np.arange(len(names))[:, None]
    table = pd.DataFrame([_described(x.model) for x in fits]).iloc[order.ravel()]
    table.index = pd.MultiIndex.from_product([names, pd.RangeIndex(1, len(fits) + 1, name="rank")])
    for name in _FIGURES:
        table[name] = np.array([getattr(x, name) for x in fits])[places].ravel()
    table["at_bound"] = np.array([limits_reached(x) for x in fits], object)[places].ravel()
    best, cautions = table.xs(1, level="rank"), [panel_cautions(x) for x in fits]
    status = best.status.where(~np.isfinite(best.loglik), "ok").set_axis(names)
    remarks = [cautions[model][k] for k, model in enumerate(order[:, 0])]
    return PanelSelection(
        f"The best of {len(fits)} models for each series, by {criterion.upper()}",
        status,
        (*fits[0].notes, *notes_with_failures(status, remarks, "ranking")),
        table,
        best[["variance", "mean", "dist", criterion, "at_bound"]].set_axis(names),
        criterion=criterion,
        fits=tuple(fits),
    )


# fmt: off
@overload
def select(
    returns: Fits | Mapping[Hashable, ArrayLike], model: Model | Iterable[Model] | None = ..., *,
    arch: Orders = ..., garch: Orders = ..., dists: Laws | None = ...,
    families: Families | None = ..., criterion: str = ..., regressors: Regressors | None = ...,
    **run: Unpack[RunOptions],
) -> PanelSelection: ...
@overload
def select(
    returns: ArrayLike | Fit, model: Model | Iterable[Model] | None = ..., *, arch: Orders = ...,
    garch: Orders = ..., dists: Laws | None = ..., families: Families | None = ...,
    criterion: str = ..., regressors: Regressors | None = ..., **run: Unpack[RunOptions],
) -> Selection: ...
# fmt: on
def select(
    returns: Any,
    model: Model | Iterable[Model] | None = None,
    *,
    arch: Orders = (1, 2),
    garch: Orders = (0, 1, 2),
    dists: Laws | None = None,
    families: Families | None = None,
    criterion: str = "bic",
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Selection | PanelSelection:
    """Fit several models to the same observations and rank them.

    Args:
        returns: A series or its fit. A panel or its `Fits` gives a ranking for each series.
        model: A list of the models to compare, or one model whose orders, distribution and family
            are varied.
        arch, garch: The orders to try.
        dists: The distributions to try; by default the model's own.
        families: Names such as "gjr", or classes; by default the model's own.
        criterion: "bic" or "aic".

    Examples:
        >>> import jaxgarch as jg
        >>> returns = 100 * jg.example_returns()
        >>> print(jg.select(returns, arch=1, garch=1, families=["garch", "gjr"]).best.model)
        GJR(1,1), constant mean, normal innovations
    """
    check_choice("criterion", criterion, ("aic", "bic"))
    if isinstance(model, Iterable):
        models = [check_model(item) for item in model]
    else:
        base = (panel_and_model if is_panel(returns) else returns_and_model)(returns, model, None)[
            1
        ]
        models = list(_variants(base, arch, garch, dists, families))
    if not models:
        raise InputError("There is no model to compare.")
    if len(set(map(measure_of, models))) > 1:
        raise InputError(_INCOMPARABLE)
    held = max(item.hold_back for item in models)
    models = list(dict.fromkeys(with_changes(item, hold_back=held) for item in models))
    given = [(item, regressors if observed_columns(item) else None) for item in models]
    if is_panel(returns):
        panels = [panel_sample(returns, *pair) for pair in given]
        check_same_start(x.index for x in panels)
        with running(
            run,
            ("select", models, [(x.packed, x.columns) for x in panels]),
            fitted=sum(x.length.sum() for x in panels),
        ):
            return _of_panel(list(map(fit_panel, panels, models)), criterion)
    samples = [prepare(*returns_and_model(returns, *pair)) for pair in given]
    check_same_start(x.index for x in samples)
    with running(run, "select"):
        return _ranked(map(fit_sample, samples, models), criterion)
