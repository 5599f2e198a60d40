"""The arrays behind a `Fit`, which the methods built on a fit work from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgarch.engine.batches import filtered, information_at, trait_at
from jaxgarch.engine.context import running
from jaxgarch.fitting.covariance import usable_covariances
from jaxgarch.kernels.likelihood import Information
from jaxgarch.kernels.loops import rows_of
from jaxgarch.kernels.paths import Paths
from jaxgarch.models.model import Model
from jaxgarch.models.moments import lacks_moment
from jaxgarch.models.parameter import Params
from jaxgarch.models.structure import by_name, free_mask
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

    @property
    def residuals(self) -> np.ndarray:
        return self.paths.shock / np.sqrt(self.paths.variance)

    @property
    def counted_residuals(self) -> np.ndarray:
        """The residuals of the terms in the likelihood."""
        return self.residuals[self.model.hold_back : self.sample.fitted]

    @cached_property
    def information(self) -> Information:
        with running():
            return information_at(
                self.model, self.point[None], self.fitted_sample.batch(self.model)
            )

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
        found, replaced = usable_covariances(self.model, self.information, kind)
        full[np.ix_(free, free)] = found[0]
        return full, bool(replaced[0])
