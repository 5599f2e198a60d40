"""The Markov-switching GARCH of Haas, Mittnik and Paolella."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from operator import or_
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgarch.errors import InputError
from jaxgarch.limits import MAX_REGIMES, check_count
from jaxgarch.models.laws.base import Law
from jaxgarch.models.mixture import COLLAPSED_SHARE, Mixture
from jaxgarch.models.parameter import (
    Constraint,
    Expectation,
    Parameter,
    Params,
    Scalar,
    State,
    total,
)
from jaxgarch.models.process import DATA_RULES, Hints, Presample, Process, Shock, shock_of
from jaxgarch.models.special import concretely
from jaxgarch.models.variance.garch import GARCH
from jaxgarch.models.variance.lagged import Lagged

MSGARCH = "msgarch"
# No move is quite impossible in a fit, so that the chain has one stationary law.
_RAREST = 1e-6
_SETTLING_STEPS = 250
_DOUBLINGS = 40
# With a larger beta, a variance takes too long to fall for that to be a collapse.
_QUICK = 0.995
# For the calmest and the wildest regime: its long-run variance, alpha, beta and chance to stay.
# Each of these found the most maxima that those before it had missed, on real windows.
_STARTS = (
    ((0.5, 0.01, 0.9, 0.9), (5.0, 0.1, 0.89, 0.8)),
    ((0.8, 0.05, 0.5, 0.99), (15.0, 0.15, 0.8, 0.98)),
    ((0.5, 0.4, 0.55, 0.1), (2.5, 0.01, 0.98, 0.8)),
    ((0.5, 0.02, 0.1, 0.8), (2.5, 0.004, 0.995, 0.97)),
    ((0.8, 0.1, 0.89, 0.3), (1.5, 0.2, 0.4, 0.1)),
    ((0.5, 0.004, 0.995, 0.98), (15.0, 0.06, 0.9, 0.05)),
    ((0.5, 0.02, 0.1, 0.9), (1.0, 0.004, 0.995, 0.1)),
    ((0.8, 0.4, 0.55, 0.998), (5.0, 0.4, 0.55, 0.9)),
    ((0.8, 0.2, 0.4, 0.99), (1.0, 0.004, 0.995, 0.98)),
    ((0.5, 0.02, 0.1, 0.1), (15.0, 0.03, 0.95, 0.8)),
    ((0.5, 0.06, 0.9, 0.3), (5.0, 0.2, 0.4, 0.1)),
    ((0.8, 0.15, 0.8, 0.8), (15.0, 0.004, 0.995, 0.97)),
    ((0.8, 0.15, 0.8, 0.8), (1.0, 0.2, 0.4, 0.97)),
    ((0.15, 0.01, 0.9, 0.998), (5.0, 0.2, 0.4, 0.998)),
    ((0.15, 0.08, 0.8, 0.1), (1.0, 0.15, 0.8, 0.8)),
    ((0.8, 0.01, 0.9, 0.995), (1.5, 0.4, 0.55, 0.05)),
)


@dataclass(frozen=True)
class Switching(Process):
    """A hidden Markov chain picks, in each period, which of several variances the shock has.

    Each regime runs its own recursion on the observed shocks, and all share the model's mean and
    distribution. A regime's parameters end with its number, as in `beta1_2`, and `p22` is the
    probability that regime 2 follows regime 2. A fit numbers the regimes from the calmest up. See
    Haas, Mittnik and Paolella, "A new approach to Markov-switching GARCH models".

    With more regimes, `pij` is the probability of a move from i to j, and each row leaves out its
    last such move. If you fix or bound a regime's parameter, your numbering stays.

    - The likelihood has many maxima, and a fit tries 16 starts. On daily returns the highest often
      has regimes of a day or two, which only describe heavy tails, so try `dist="t"`.
    - A regime can collapse onto equal returns. The search prefers any maximum without a collapse.
    - `Fit.regimes` has the probabilities. The smoothed ones use later returns, so keep them out of
      a backtest.
    - Choose the number of regimes with `select`. `restriction_test` cannot test it.
    - With EGARCH regimes, forecasts are simulated, and the paths can overflow.

    Args:
        family: `GARCH()`, `GJR()` or `EGARCH()`, of order (1, 1).
        regimes: From 2 to 4.
    """

    family: Lagged = GARCH()
    regimes: int = 2

    init_rules: ClassVar[tuple[str, ...]] = (*DATA_RULES, "unconditional", MSGARCH)

    def __post_init__(self) -> None:
        check_count("regimes", self.regimes, 2, MAX_REGIMES)
        family = self.family
        simple = isinstance(family, Lagged) and (family.arch, family.garch) == (1, 1)
        hints = family._solver_hints if simple else Hints()
        if not (hints.targetable or hints.may_not_forget) or hints.walled_persistence:
            raise InputError(
                f"A regime must be GARCH(), GJR() or EGARCH(), of order (1, 1), not {family!r}."
            )

    @property
    def _numbers(self) -> range:
        return range(1, self.regimes + 1)

    def _targets(self, i: int) -> list[int]:
        """The regimes whose probability after regime i is a parameter. The last other is left."""
        return [j for j in self._numbers if j != self.regimes - (i == self.regimes)]

    @property
    def parameters(self) -> Sequence[Parameter]:
        first = self.starts()[0]
        # With a negative alpha, an EGARCH filter may never forget its start.
        floored = {} if self._is_linear else {"alpha1": (0.0, math.inf)}
        own = [
            replace(x, name=name, start=first[name], search=floored.get(x.name, x.search))
            for k in self._numbers
            for x in self.family.parameters
            for name in [f"{x.name}_{k}"]
        ]
        moves = [
            Parameter(
                name, first[name], lower=0, upper=1, strict=i == j, search=(_RAREST, 1 - _RAREST)
            )
            for i in self._numbers
            for j in self._targets(i)
            for name in [f"p{i}{j}"]
        ]
        return *own, *moves

    @property
    def label(self) -> str:
        return f"{self.family.label} in {self.regimes} regimes"

    @property
    def state_size(self) -> int:
        """Each regime's level, the probabilities but the first, and whether the shock counts."""
        return 2 * self.regimes

    def _each(self, p: Params) -> list[Params]:
        """Each regime's parameters under the family's own names, beside the law's."""
        names = [item.name for item in self.family.parameters]
        return [{**p, **{x: p[f"{x}_{k}"] for x in names}} for k in self._numbers]

    def _joined(self, points: Sequence[Params], moves: Sequence[Sequence[Scalar]]) -> Params:
        """The way back from `_each` and `_transitions`."""
        names = [item.name for item in self.family.parameters]
        own = {f"{x}_{k}": point[x] for k, point in enumerate(points, 1) for x in names}
        return own | {
            f"p{i}{j}": moves[i - 1][j - 1] for i in self._numbers for j in self._targets(i)
        }

    def _transitions(self, p: Params) -> list[list[Scalar]]:
        rows = [{j: p[f"p{i}{j}"] for j in self._targets(i)} for i in self._numbers]
        return [[row.get(j, 1 - total(row.values())) for j in self._numbers] for row in rows]

    def _stationary(self, p: Params) -> list[Scalar]:
        """The chain's long-run probabilities, by Grassmann, Taksar and Heyman's elimination."""
        moves = self._transitions(p)
        for last in range(self.regimes - 1, 0, -1):
            inverse = 1 / total(moves[last][:last])
            for row in moves[:last]:
                row[last] = row[last] * inverse
                row[:last] = [
                    x + row[last] * y for x, y in zip(row[:last], moves[last], strict=False)
                ]
        shares: list[Scalar] = [1.0]
        for j in range(1, self.regimes):
            shares.append(total(x * row[j] for x, row in zip(shares, moves, strict=False)))
        inverse = 1 / total(shares)
        return [x * inverse for x in shares]

    def _state_of(self, p: Params, states: Sequence[State], counts: float = 1.0) -> State:
        return *(level for (level,) in states), *self._stationary(p)[1:], counts

    def start(self, p: Params, presample: Presample) -> State:
        """Under MSGARCH's rule, the first shock moves the variances but not the probabilities."""
        rule = "unconditional" if presample.rule == MSGARCH else presample.rule
        states = [self.family.start(own, presample._replace(rule=rule)) for own in self._each(p)]
        return self._state_of(p, states, float(presample.rule != MSGARCH))

    def presample_variance(self, p: Params, presample: Presample) -> Scalar:
        return self.variance(p, self.start(p, presample))

    def averaged(self, p: Params, shock: Shock) -> State:
        return self.family.averaged(self._each(p)[0], shock)

    def resting_state(self, p: Params) -> State:
        return self._state_of(p, [self.family.resting_state(own) for own in self._each(p)])

    def predict(self, p: Params, state: State) -> Mixture:
        later, levels = state[self.regimes : -1], zip(self._each(p), state, strict=False)
        variances = tuple(self.family.variance(own, (level,)) for own, level in levels)
        return Mixture((1 - total(later), *later), variances)

    def update(self, p: Params, state: State, shock: Shock, law: Law) -> State:
        """Hamilton's filter, and each regime's own step."""
        coming, (first, *others) = self.predict(p, state), self._transitions(p)
        pairs = zip(coming.posterior(p, law, shock.value)[1:], coming.weights[1:], strict=True)
        seen = [jnp.where(state[-1] > 0, new, old) for new, old in pairs]
        later = [
            first[j] + total(x * (row[j] - first[j]) for x, row in zip(seen, others, strict=True))
            for j in range(1, self.regimes)
        ]
        levels = zip(self._each(p), state, strict=False)
        return *(self.family.step(own, (x,), shock)[0] for own, x in levels), *later, 1.0

    def _start_from(self, regimes: np.ndarray) -> Params:
        """From a row for each regime, as in `_STARTS`."""
        points = [
            self.family.rescale(self.family.start_at(alpha, beta), level**0.5)
            for level, alpha, beta, _ in regimes
        ]
        stay, own = regimes[:, 3:], np.eye(self.regimes)
        moves = own * stay + (1 - own) * (1 - stay) / (self.regimes - 1)
        return {name: float(x) for name, x in self._joined(points, moves.tolist()).items()}

    @cached_property
    def _all_starts(self) -> list[Params]:
        with concretely():
            # Further regimes lie evenly between the two.
            return [self._start_from(np.linspace(*ends, self.regimes)) for ends in _STARTS]

    def starts(self) -> Sequence[Params]:
        return self._all_starts

    def constraints(self) -> Sequence[Constraint]:
        own = [
            rule._replace(
                label=f"{rule.label} in regime {k}",
                weights={f"{name}_{k}": x for name, x in rule.weights.items()},
            )
            for k in self._numbers
            for rule in self.family.constraints()
        ]
        rows = [[f"p{i}{j}" for j in self._targets(i)] for i in self._numbers if self.regimes > 2]
        sums = [Constraint(" + ".join(x), dict.fromkeys(x, 1.0), upper=1 - _RAREST) for x in rows]
        return *own, *sums

    def rescale(self, p: Params, factor: Scalar) -> Params:
        points = [self.family.rescale(own, factor) for own in self._each(p)]
        return self._joined(points, self._transitions(p))

    @property
    def _is_linear(self) -> bool:
        return self.family._solver_hints.targetable

    def _moment_recursion(self, p: Params, expect: Expectation) -> tuple[jax.Array, jax.Array]:
        """m' = growth @ m + inflow @ probabilities, for m[k, j] = E h_k 1(regime is j)."""
        each, moves, own = self._each(p), jnp.array(self._transitions(p)), np.eye(self.regimes)
        omega, beta = (jnp.array([x[name] for x in each]) for name in ("omega", "beta1"))
        news = jnp.array([self.family.loading(x, 1, expect) for x in each])
        # In regime i, the mean squared shock is that regime's variance.
        weights = news[:, None, None] * own + (beta[:, None] * own)[:, :, None]
        growth = jnp.einsum("kli,ij->kjli", weights, moves).reshape(self.regimes**2, -1)
        return growth, jnp.einsum("k,ij->kji", omega, moves).reshape(len(growth), -1)

    def persistence(self, p: Params, expect: Expectation) -> Scalar:
        """The rate at which forecasts near their limit. For EGARCH, the largest regime's."""
        if not self._is_linear:
            return reduce(jnp.maximum, [self.family.persistence(x, expect) for x in self._each(p)])
        growth = self._moment_recursion(p, expect)[0] + 1e-30
        # The largest eigenvalue, from a high power. Adding the identity rules out cycles.
        power = growth + np.eye(len(growth))
        power = lax.fori_loop(0, _DOUBLINGS, lambda _, x: (y := x @ x) / y.sum(), power)
        return (growth @ power).sum() / power.sum()

    def long_run_variance(self, p: Params, expect: Expectation) -> Scalar:
        if not self._is_linear:
            return jnp.nan
        growth, inflow = self._moment_recursion(p, expect)
        first = (growth, inflow @ jnp.array(self._stationary(p)))
        doubled = lambda _, x: (x[0] @ x[0], x[1] + x[0] @ x[1])  # noqa: E731
        left, moments = lax.fori_loop(0, _DOUBLINGS, doubled, first)
        return jnp.where(left.sum() < 1e-9, moments[:: self.regimes + 1].sum(), jnp.inf)

    def expected_variances(
        self, p: Params, state: State, horizon: int, expect: Expectation
    ) -> Scalar | None:
        if not self._is_linear:
            return None
        growth, inflow = self._moment_recursion(p, expect)
        weights, variances = (jnp.array(x, growth.dtype) for x in self.predict(p, state))
        moves = jnp.array(self._transitions(p))

        def ahead(now: State, _: None) -> tuple[State, Scalar]:
            following = (growth @ now[0] + inflow @ now[1], now[1] @ moves)
            return following, now[0][:: self.regimes + 1].sum()

        return lax.scan(ahead, (jnp.outer(variances, weights).ravel(), weights), length=horizon)[1]

    def moment_order(self, p: Params) -> float:
        return self.family.moment_order(self._each(p)[0])

    @property
    def scan_size(self) -> int:
        return self.regimes * (self.family.scan_size + self.regimes)

    def scan_point(self, unit: Sequence[Scalar]) -> Params:
        size, points, moves = self.family.scan_size, [], []
        for k in range(self.regimes):
            level, *own = unit[k * (size + self.regimes) :][: size + self.regimes]
            scale = 20 ** ((k + level) / self.regimes - 0.5)
            points.append(self.family.rescale(self.family.scan_point(own[:size]), scale**0.5))
            leaving = _RAREST + 0.999 * own[size] ** 3
            shares = [1.0, *(0.1 + 2 * x for x in own[size + 1 :])]
            row = [leaving * x / total(shares) for x in shares]
            moves.append([*row[:k], 1 - leaving, *row[k:]])
        return self._joined(points, moves)

    @property
    def _solver_hints(self) -> Hints:
        return Hints(
            always_restart=True,
            has_intercept=False,
            unbounded_sets=True,
            unscored_rules=(MSGARCH,),
            sparse_parameters=6,
        )

    def _check_law(self, law: Law) -> None:
        if type(law).cdf is Law.cdf:
            raise InputError(
                f"The distribution {law.label} has no cdf, which the residuals of a mixture need. "
                "Add a method cdf(self, z, p)."
            )

    def _has_collapsed(self, p: Params, square: Scalar) -> Scalar:
        """Whether some regime would settle at almost no variance, after shocks of this square."""
        flags = []
        for own in self._each(p):
            # A level from which the next is lower lies above the settled one.
            low = self.family.to_level(own, COLLAPSED_SHARE * square)
            flags.append((self._next_level(own, low, square) < low) & (own["beta1"] < _QUICK))
        return reduce(or_, flags)

    def _next_level(self, own: Params, level: Scalar, square: Scalar) -> Scalar:
        shocks = (shock_of(sign * jnp.sqrt(square)) for sign in (1, -1))
        return total(self.family.step(own, (level,), shock)[0] for shock in shocks) / 2

    def _relabelled(self, p: Params, square: Scalar) -> Params:
        """In the order of the levels at which shocks of this square would leave the regimes."""
        each, moves = self._each(p), self._transitions(p)

        def settle(_: int, levels: State) -> State:
            return tuple(map(partial(self._next_level, square=square), each, levels))

        first = tuple(self.family.to_level(own, square) for own in each)
        levels = jnp.stack(lax.fori_loop(0, _SETTLING_STEPS, settle, first))
        order = jnp.argsort(levels, axis=0, stable=True)

        def picked(options: Sequence[Scalar], k: Scalar) -> Scalar:
            return total(jnp.where(k == j, x, 0.0) for j, x in enumerate(options))

        names = [item.name for item in self.family.parameters]
        points = [{x: picked([own[x] for own in each], k) for x in names} for k in order]
        rows = [[picked([picked(row, j) for row in moves], i) for j in order] for i in order]
        return self._joined(points, rows)

    def _unidentified_stems(self, p: Params, driven: bool) -> tuple[str, ...]:
        names = [item.name for item in self.family.parameters]
        return tuple(
            f"{name}_{k}"
            for k, own in enumerate(self._each(p), 1)
            for name in names
            if name.startswith(self.family._unidentified_stems({x: own[x] for x in names}, driven))
        )

    def _lacks_moment(self, p: Params, law: Law) -> Scalar:
        return reduce(or_, [self.family._lacks_moment(own, law) for own in self._each(p)])

    def _state_at(self, p: Params, variance: Scalar) -> State:
        """The regimes keep the ratios that they have at rest."""
        weights, variances = rest = self.predict(p, self.resting_state(p))
        pairs = zip(self._each(p), variances, strict=True)
        states = [self.family._state_at(own, h * variance / rest.variance) for own, h in pairs]
        return self._state_of(p, states)
