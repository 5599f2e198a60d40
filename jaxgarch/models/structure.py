"""What the other layers ask of a `Model`. As functions, these stay out of its public members."""

import jax
import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.models.laws import LAWS
from jaxgarch.models.laws.base import LawExpectation
from jaxgarch.models.model import AtPersistence, Model, fields_of, parameters_of
from jaxgarch.models.parameter import Expectation, Params, Scalar, State, typical_point
from jaxgarch.models.process import RUGARCH, RULES_FROM_DATA, Hints, Presample, ScaledLaw, Shock
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.special import concretely, usual_promotion


def by_name(model: Model, params: Scalar) -> dict[str, Scalar]:
    """Name the entries along the last axis."""
    if params.shape[-1:] != (len(model.names),):
        raise InputError(
            f"params has shape {params.shape}, but the model has {len(model.names)} "
            f"parameters: {', '.join(model.names)}."
        )
    return {name: params[..., i] for i, name in enumerate(model.names)}


def variance_names(model: Model) -> tuple[str, ...]:
    """The parameters that the variance's recursion reads."""
    names = model.names[len(model.mean.parameters) : len(model.names) - len(model.dist.parameters)]
    return tuple(name for name in names if name not in measurement_names(model))


def measurement_names(model: Model) -> tuple[str, ...]:
    return measure.names if (measure := model.variance._explained) else ()


def hints_of(model: Model) -> Hints:
    return model.variance._solver_hints


def variance_columns(model: Model) -> tuple[str, ...]:
    """The regressors that reach the variance."""
    return tuple(dict.fromkeys((*model.variance_regressors, *model.variance._given_columns)))


def regressors_of(model: Model) -> tuple[str, ...]:
    """The columns that the model takes as given, in the future and in simulations too."""
    return tuple(dict.fromkeys((*model.mean.regressors, *variance_columns(model))))


def named_regressors(model: Model) -> tuple[str, ...]:
    """`regressors_of`, without the lags of a dated series. Forecasts need their future values."""
    lags = dated.columns if (dated := model.variance._dated) else ()
    return tuple(name for name in regressors_of(model) if name not in lags)


def dated_names(model: Model) -> tuple[str, ...]:
    return (dated.name,) if (dated := model.variance._dated) else ()


def measure_of(model: Model) -> str | None:
    """The column that the model describes beside the returns, and so simulates itself."""
    return measure.column if (measure := model.variance._explained) else None


def check_has_measure(model: Model, with_measure: bool) -> None:
    if with_measure and not measure_of(model):
        raise InputError(f"with_measure needs a Realized model, not {model.variance.label}.")


def observed_columns(model: Model) -> tuple[str, ...]:
    """The columns that come with a sample."""
    return (*regressors_of(model), *filter(None, [measure_of(model)]))


def regime_count(model: Model) -> int:
    """0 unless the family is a chain of regimes."""
    return len(model.variance._transitions(start_values(model)) or ())


def has_long_run_component(model: Model) -> bool:
    state = (1.0,) * model.variance.state_size
    return model.variance._long_run_component(start_values(model), state) is not None


def noise_count(model: Model) -> int:
    """The draws that one period takes. In a row of noise they stand side by side."""
    return 2 if measure_of(model) else 1


def variance_reach(model: Model) -> int:
    """How many past squared shocks the kernels keep for the family."""
    return sum(model.variance._square_delays)


def prepared(model: Model, p: Params) -> Params:
    return model.variance._with_derived(p)


def init_rule(model: Model) -> str:
    return model.init if isinstance(model.init, str) else "number"


def presample_after(model: Model, p: Params, shock: Shock) -> Presample:
    """Under the model's own rule, for a series whose every shock is this one."""
    rule = init_rule(model)
    known = shock.square if rule in (*RULES_FROM_DATA, "number") else None
    averaged = rule in ("sample", "first", RUGARCH)
    return Presample(
        rule, known, model.variance._presample_terms(p, shock, rule) if averaged else ()
    )


def expectation_of(model: Model, p: Params) -> Expectation:
    return LawExpectation(model.dist, p)


def free_mask(model: Model) -> np.ndarray:
    return np.isin(model.names, model.free_names)


def start_values(model: Model) -> dict[str, float]:
    return {item.name: item.start for item in parameters_of(model)}


def can_explode(model: Model) -> bool:
    """Whether the family is stationary at some parameters and not at others."""
    capped = any(rule.stationarity for rule in model.variance.constraints())
    return capped or hints_of(model).walled_persistence


def lacks_moment(model: Model, p: Params) -> Scalar:
    return model.variance._lacks_moment(p, model.dist)


def needs_light_tails(model: Model, p: Params) -> Scalar:
    """`lacks_moment`, for noise whose tails fall as a power, as those of returns do."""
    return model.variance._lacks_moment({**p, "nu": 4.0}, LAWS["t"])


def with_changes(model: Model, **changes: object) -> Model:
    kind = AtPersistence if isinstance(model, AtPersistence) else Model
    return kind(**{**fields_of(model), **changes})


@cached_by_revision
def remainder_name(model: Model) -> str | None:
    """The coefficient that adds to the persistence one for one: beta1, if the family has it."""
    p = typical_point(parameters_of(model))

    def persistence(**changes: Scalar) -> float:
        return float(model.variance.persistence({**p, **changes}, lambda f: f(np.float64(-1))))

    with concretely():
        names = sorted(variance_names(model), key=lambda name: name != "beta1")
        shares = {name: persistence() - persistence(**{name: 0 * p[name]}) for name in names}
    return next((x for x in names if np.isclose(shares[x], p[x], 1e-5, 0)), None)


def free_variance_names(model: Model) -> tuple[str, ...]:
    return tuple(name for name in variance_names(model) if name in model.free_names)


@cached_by_revision
def is_scaled(model: Model) -> bool:
    """Whether each shock is the noise times its volatility, as it is not in a mixture."""
    family, kinds = model.variance, []

    def period(p: Params, state: State) -> None:
        kinds.append(type(family._predict_period(p, state)))

    x = jax.ShapeDtypeStruct((), np.float32)
    with usual_promotion():
        jax.eval_shape(period, dict.fromkeys(model.names, x), (x,) * family.state_size)
    return kinds[0] is ScaledLaw


def why_unpermuted(model: Model) -> str:
    """The aimed permutations read only the returns' variance, and would waste the rest."""
    if measure_of(model):
        return "The permutation test does not apply to a realized measure"
    return (
        ""
        if is_scaled(model)
        else "Permuting a mixture's residuals is exact only under its distribution"
    )


def needs_second_method(model: Model) -> bool:
    """Whether the aimed search, or Wald's method, would alone cover the parameters too little."""
    return not is_scaled(model) or hints_of(model).misleads_search


def permuted_names(model: Model) -> tuple[str, ...]:
    """The parameters that the aimed permutations test."""
    return () if why_unpermuted(model) else free_variance_names(model)


def stacked(model: Model, p: Params) -> np.ndarray:
    """The way back from `by_name`."""
    return np.stack(np.broadcast_arrays(*(np.asarray(p[name]) for name in model.names)), axis=-1)
