"""The arrays behind a `Fit`, which the methods built on a fit work from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import (
    filtered,
    hidden_at,
    information_at,
    residuals_at,
    scores_at,
    trait_at,
)
from jaxgarch.engine.context import running
from jaxgarch.fitting.covariance import long_run_outer, targeted_pulls, usable_covariances
from jaxgarch.kernels.likelihood import Information
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.paths import Hidden, Paths
from jaxgarch.models.model import Model
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import by_name, free_mask, is_scaled, lacks_moment
from jaxgarch.series.sample import Sample


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A model at one parameter vector on one sample. Each pass over the data is made once."""

    model: Model
    params: pd.Series
    sample: Sample

    @property
    def point(self) -> np.ndarray:
        return self.params.to_numpy()

    @property
    def named(self) -> Params:
        return by_name(self.model, self.point)

    @property
    def fitted_sample(self) -> Sample:
        """The sample without the returns that were filtered in later."""
        return self.sample.part(slice(self.sample.fitted))

    @cached_property
    def paths(self) -> Paths:
        with running():
            return rows_of(filtered(self.model, self.point[None], self.sample.batch(self.model)), 0)

    @cached_property
    def hidden(self) -> Hidden:
        with running():
            return rows_of(
                hidden_at(self.model, self.point[None], self.sample.batch(self.model)), 0
            )

    @cached_property
    def residuals(self) -> np.ndarray:
        if is_scaled(self.model):
            return self.paths.shock / np.sqrt(self.paths.variance)
        with running():
            return residuals_at(self.model, self.point[None], self.sample.batch(self.model))[0]

    @property
    def counted_residuals(self) -> np.ndarray:
        """The residuals of the terms in the likelihood."""
        return self.residuals[self.model.hold_back : self.sample.fitted]

    @property
    def counted_noise(self) -> np.ndarray:
        """`counted_residuals`, with a column for a realized measure's own noise if there is one."""
        if (measure := self.model.variance._explained) is None:
            return self.counted_residuals
        with running():
            columns = self.sample.regressors or {}
            own = np.asarray(measure.noise(self.named, *self.paths[:2], columns[measure.column]))
        return np.c_[self.counted_residuals, own[self.model.hold_back : self.sample.fitted]]

    @cached_property
    def sums(self) -> Information:
        """The likelihood's own sums, whatever the estimator."""
        with running():
            return information_at(
                self.model, self.point[None], self.fitted_sample.batch(self.model)
            )

    @cached_property
    def scores(self) -> np.ndarray:
        """The gradient of each term of the likelihood, in the free parameters."""
        with running():
            found = scores_at(self.model, self.point, self.fitted_sample.batch(self.model))
        return found[self.model.hold_back :, free_mask(self.model)]

    @cached_property
    def pulls(self) -> np.ndarray:
        """What each period adds to the estimate, times minus the Hessian: mostly, the `scores`."""
        if not self.model.variance_targeting:
            return self.scores
        counted = rows_of(self.paths, slice(self.model.hold_back, self.sample.fitted))
        return targeted_pulls(self.model, self.point, counted, self.scores, self.sums.hessian[0])

    @cached_property
    def information(self) -> Information:
        """The sums whose sandwich is the estimator's covariance."""
        return self.information_for("hac", 0) if self.model.variance_targeting else self.sums

    def information_for(self, kind: str, lags: int | None = None) -> Information:
        if kind != "hac":
            return self.information
        return self.sums._replace(score_outer=long_run_outer(self.pulls, lags)[None])

    @property
    def lacks_moment(self) -> bool:
        """Whether the law's tails make the expected variance infinite beyond one step."""
        return bool(lacks_moment(self.model, self.named))

    def trait(self, name: str) -> float:
        with running():
            return float(trait_at(self.model, name, self.point[None])[0])

    def full_covariance(self, kind: str = "sandwich") -> tuple[np.ndarray, bool]:
        """The covariance over all parameters, ignoring bounds, and if another kind stood in."""
        full, free = np.zeros((len(self.model.names),) * 2), free_mask(self.model)
        if not free.any():
            return full, False
        found, replaced = usable_covariances(self.model, self.information_for(kind), kind)
        full[np.ix_(free, free)] = found[0]
        return full, bool(replaced[0])
