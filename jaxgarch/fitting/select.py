"""Choosing among models by AIC or BIC."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Unpack

import pandas as pd
from numpy.typing import ArrayLike

from jaxgarch.engine.context import RunOptions, running
from jaxgarch.errors import InputError
from jaxgarch.fitting.fit import fit_sample
from jaxgarch.fitting.fit_result import Fit, cautions_of, returns_and_model
from jaxgarch.limits import check_choice
from jaxgarch.models.laws.base import Law
from jaxgarch.models.model import Model, can_cap
from jaxgarch.models.process import Process
from jaxgarch.models.structure import measure_of, observed_columns, with_changes
from jaxgarch.models.variance import FAMILIES, arguments_of, family_named, takes_orders
from jaxgarch.models.variance.base import Variance
from jaxgarch.notes import Note
from jaxgarch.results.result import Result
from jaxgarch.results.text import paragraphs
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


def select(
    returns: ArrayLike | Fit,
    model: Model | Iterable[Model] | None = None,
    *,
    arch: Orders = (1, 2),
    garch: Orders = (0, 1, 2),
    dists: Laws | None = None,
    families: Families | None = None,
    criterion: str = "bic",
    regressors: Regressors | None = None,
    **run: Unpack[RunOptions],
) -> Selection:
    """Fit several models to the same observations and rank them.

    Args:
        model: A list of the models to compare, or one model whose orders, law and family are
            varied.
        arch, garch: The orders to try.
        dists: The laws to try; by default the model's own.
        families: Names such as "gjr", or classes; by default the model's own.
        criterion: "bic" or "aic".
    """
    check_choice("criterion", criterion, ("aic", "bic"))
    if isinstance(model, Iterable):
        models = [check_model(item) for item in model]
    else:
        models = list(
            _variants(returns_and_model(returns, model, None)[1], arch, garch, dists, families)
        )
    if not models:
        raise InputError("There is no model to compare.")
    if len(set(map(measure_of, models))) > 1:
        raise InputError(_INCOMPARABLE)
    held = max(item.hold_back for item in models)
    models = list(dict.fromkeys(with_changes(item, hold_back=held) for item in models))
    samples = [
        prepare(*returns_and_model(returns, item, regressors if observed_columns(item) else None))
        for item in models
    ]
    with running(run, "select"):
        fits = [fit_sample(sample, item) for sample, item in zip(samples, models, strict=True)]
    fits.sort(key=lambda fit: (not fit.converged, getattr(fit, criterion)))
    rows = [
        {
            "variance": fit.model.variance.label,
            "mean": fit.model.mean.label.replace(" mean", ""),
            "dist": fit.model.dist.label,
            "parameters": len(fit.model.free_names),
            **{name: getattr(fit, name) for name in ("loglik", "aic", "bic", "status")},
            "at_bound": " ".join(fit.at_bound),
        }
        for fit in fits
    ]
    return Selection(criterion, pd.DataFrame(rows), tuple(fits))
