"""The GARCH-MIDAS of Engle, Ghysels and Sohn."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import cycle, product
from typing import ClassVar

import jax.numpy as jnp

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_MIDAS_LAGS, MAX_VARIANCE_LAG, check_count
from jaxgarch.models.laws.base import Law
from jaxgarch.models.parameter import (
    PERSISTENCE_CAP,
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
    total,
)
from jaxgarch.models.process import DatedSeries, Hints, Presample, Process, Remarks, Shock
from jaxgarch.models.variance.garch import GARCH
from jaxgarch.models.variance.gjr import GJR

_MONTH = 22
# alpha, beta, w2, and theta on a realized variance. They were chosen on real windows.
_STARTS = (
    (0.06, 0.9, 3.0, 0.4),
    (0.12, 0.7, 30.0, 0.9),
    (0.03, 0.95, 30.0, 0.4),
    (0.1, 0.4, 1.0, 0.4),
    (0.01, 0.985, 1.0, 0.9),
    (0.7, 0.1, 3.0, 0.4),
)
_W2 = Parameter("w2", 3.0, lower=1, search=(1.0, 300.0), reciprocal=True)


@dataclass(frozen=True)
class MIDAS(Process):
    """The variance is a short-run component g, whose mean is 1, times a long-run component tau.

    g follows `short` on the shocks over the square root of tau. With a column x, log tau is
    m + theta sum phi_k x_k over its `lags` latest values, and phi_k is proportional to
    (1 - k / (lags + 1))^(w2 - 1). With no column, tau itself is m + theta sum phi_k x_k, and x is
    the mean squared shock in each stretch of `period` returns. See Engle, Ghysels and Sohn, "Stock
    market volatility and macroeconomic fundamentals".

    Date each value of x on the day of its release. A `PeriodIndex` counts from each period's end.
    Returns that have fewer than `lags` earlier values are left out, with a note, and a gap of over
    two values is refused.

    Forecasts keep tau at its last level, unless `regressors=` gives later values. The persistence
    is that of g. `assess` takes only the model with no column.

    Args:
        column: The name of a Series in the call's `regressors=`. It keeps its own dates, and each
            value counts for the returns after its date.
        lags: How many of its values are weighed.
        short: `GARCH` or `GJR`, of any order.
        period: With no column, the number of returns in each realized variance.
    """

    column: str | None = None
    lags: int = 12
    short: GARCH = GJR()
    _: KW_ONLY
    period: int = _MONTH

    init_rules: ClassVar[tuple[str, ...]] = ("sample", "unconditional")

    def __post_init__(self) -> None:
        if self.column is not None and not (isinstance(self.column, str) and self.column):
            raise InputError(
                "column is the name of a series, such as 'nfci'. Pass the series itself to the "
                "call, as regressors={'nfci': series}."
            )
        check_count("lags", self.lags, 2, MAX_MIDAS_LAGS)
        check_count("period", self.period, 1, MAX_VARIANCE_LAG)
        if self.column and self.period != _MONTH:
            raise InputError("period applies only without a column, whose own dates set it.")
        short = self.short if isinstance(self.short, GARCH) else None
        hints = short and short._solver_hints
        if not (hints and hints.targetable and not hints.walled_persistence and self.short.arch):
            raise InputError(
                f"The short-run component must be GARCH() or GJR(), not {self.short!r}."
            )

    @property
    def parameters(self) -> Sequence[Parameter]:
        if self.column:
            return *self.short.parameters[1:], Parameter("m", 0.0), Parameter("theta", 0.0), _W2
        level = Parameter("m", 0.6, lower=0, strict=True, units=2)
        pull = Parameter("theta", 0.4, lower=0, search=(0.0, PERSISTENCE_CAP))
        return *self.short.parameters[1:], level, pull, _W2

    @property
    def label(self) -> str:
        driver = self.column or f"realized variance over {self.period} returns"
        return f"{self.short.label}-MIDAS on {self.lags} lags of {driver}"

    @property
    def state_size(self) -> int:
        """`short`'s state and tau. With no column: a stretch's count and sum, and the lags."""
        return self.short.state_size + 1 + (0 if self.column else 2 + self.lags)

    def _parts(self, state: State) -> tuple[State, Scalar, State]:
        size = self.short.state_size
        return state[:size], state[size], state[size + 1 :]

    def _of_short(self, p: Params) -> Params:
        return {**p, "omega": 1 - self.short.persistence(p, None)}

    def _with_derived(self, p: Params) -> Params:
        """With theta times each lag's weight."""
        if "lag 1" in p:
            return p
        # Relative to the first lag's, so that they cannot all underflow.
        logs = [math.log(1 - k / self.lags) for k in range(1, self.lags)]
        weights = [1.0, *(jnp.exp((p["w2"] - 1) * x) for x in logs)]
        factor = p["theta"] / total(weights)
        return {**p, **{f"lag {k}": factor * x for k, x in enumerate(weights, 1)}}

    def _weighed(self, p: Params, values: Sequence[Scalar]) -> Scalar:
        p = self._with_derived(p)
        return p["m"] + total(p[f"lag {k}"] * x for k, x in enumerate(values, 1))

    def variance(self, p: Params, state: State) -> Scalar:
        return state[0] * self._long_run_component(p, state)

    def _long_run_component(self, p: Params, state: State) -> Scalar:
        return self._parts(state)[1]

    def _first_state(self, p: Params, short: Scalar, square: Scalar) -> State:
        """With g at `short`, after a past in which the mean squared shock was `square`."""
        own = self.short._state_at(self._of_short(p), short)
        if self.column:
            return *own, jnp.exp(p["m"])
        return *own, p["m"] + p["theta"] * square, 0.0, 0.0, *[square] * self.lags

    def start(self, p: Params, presample: Presample) -> State:
        """g starts at 1. With a column, a number for `init` is the first g, as mfGARCH has it."""
        if presample.rule == "unconditional":
            return self.resting_state(p)
        given = self.column and presample.rule == "number"
        return self._first_state(p, presample.variance if given else 1.0, presample.variance)

    def presample_variance(self, p: Params, presample: Presample) -> Scalar:
        return self.variance(p, self.start(p, presample))

    def resting_state(self, p: Params) -> State:
        return self._first_state(p, 1.0, p["m"] / jnp.where(p["theta"] < 1, 1 - p["theta"], 1.0))

    @property
    def _dated(self) -> DatedSeries | None:
        return DatedSeries(self.column, self.lags) if self.column else None

    @property
    def columns(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._dated.columns if self._dated else ()

    def read(self, p: Params, state: State, given: Params) -> State:
        if not self.column:
            return state
        latest, *earlier = (given[name] for name in self.columns)
        known = latest == latest
        tau = jnp.exp(self._weighed(p, [jnp.where(known, latest, 0.0), *earlier]))
        return *state[:-1], jnp.where(known, tau, state[-1])

    def update(self, p: Params, state: State, shock: Shock, law: Law) -> State:
        short, tau, stretches = self._parts(state)
        # GARCH and GJR read no shock's value.
        own = Shock(None, shock.square / tau, shock.negative)
        short = self.short.step(self._of_short(p), short, own)
        if self.column:
            return *short, tau
        count, squares, *past = stretches
        full, squares = count + 1.5 > self.period, squares + shock.square * (1 / self.period)
        past = [jnp.where(full, new, old) for new, old in zip((squares, *past), past, strict=False)]
        begun = (jnp.where(full, 0.0, x) for x in (count + 1, squares))
        return *short, self._weighed(p, past), *begun, *past

    def starts(self) -> Sequence[Params]:
        return [self._start_from(self.short.start_at(a, b), *rest) for a, b, *rest in _STARTS]

    def _start_from(self, short: Params, w2: float, theta: float) -> Params:
        # A column's units are not known, so its theta starts at zero.
        return {**short, "w2": w2, **({} if self.column else {"m": 1 - theta, "theta": theta})}

    def constraints(self) -> Sequence[Constraint]:
        return self.short.constraints()

    def rescale(self, p: Params, factor: Scalar) -> Params:
        return {**p, "m": p["m"] + 2 * jnp.log(factor) if self.column else p["m"] * factor**2}

    def persistence(self, p: Params, expect: Expectation) -> Scalar:
        """That of the short-run component."""
        return self.short.persistence(p, expect)

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        """For a column of zeros. A realized variance moves with g, and leaves no closed form."""
        short = self.short.long_run_variance(self._of_short(p), expect)
        return jnp.exp(p["m"]) * short if self.column else jnp.nan

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        short, tau, _ = self._parts(state)
        ahead = self.short.expected_variances(self._of_short(p), short, horizon, expect)
        return tau * ahead if self.column else None

    @property
    def scan_size(self) -> int:
        return self.short.scan_size + 3

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        *short, level, pull, shape = unit
        point = {name: x for name, x in self.short.scan_point(short).items() if name != "omega"}
        if self.column:
            return {**point, "m": 3 * level - 1.5, "theta": 2 * pull - 1, "w2": 50**shape}
        theta = PERSISTENCE_CAP * pull
        return {**point, "m": (1 - theta) * 10 ** (2 * level - 1), "theta": theta, "w2": 50**shape}

    @property
    def _solver_hints(self) -> Hints:
        short = tuple(item.name for item in self.short.parameters[1:])
        return Hints(
            decay_lags=self.short.state_size,
            longest_window=0 if self.column else 2 * self.period,
            watched=(*short, "w2"),
            columns_scale=True,
            has_intercept=False,
            unbounded_sets=True,
            needs_cap=True,
            flat_score=True,
            misleads_search=True,
            sparse_parameters=3,
            scouts_first=True,
        )

    @property
    def _own_remarks(self) -> Remarks:
        return Remarks(unmoved="the short-run component is constant")

    def _broken_rules(self, p: Params) -> list[tuple[str, Scalar]]:
        return [("persistence must be at most 1", self.short.persistence(p, None) > 1)]

    def _spread_starts(self) -> list[Params]:
        starts = [self.short.start_at(0.0, 0.0), *self.short._spread_starts()[:15]]
        slow = cycle(product((1.0, 4.0, 30.0), (0.95, 0.4)))
        return [self._start_from(point, *next(slow)) for point in starts]

    def _unidentified_stems(self, p: Params, driven: bool) -> tuple[str, ...]:
        return *self.short._unidentified_stems(p, driven), *([] if p["theta"] else ["w2"])

    def _at_means(self, p: Params, means: Params) -> Params:
        if not self.column:
            return p
        return {**p, "m": p["m"] + p["theta"] * total(means[x] for x in self.columns) / self.lags}

    def _decay_weights(self, p: Params, expect: Expectation) -> Scalar:
        return self.short._decay_weights(p, expect)

    def _state_at(self, p: Params, variance: Scalar) -> State:
        tau = self._long_run_component(p, self._first_state(p, 1.0, variance))
        return self._first_state(p, variance / tau, variance)

    def _long_run_angle(self, p: Params, added: Scalar, expect: Expectation) -> Scalar:
        return jnp.arctan(p["m"]) if self.column else jnp.arctan2(p["m"], 1 - p["theta"])
