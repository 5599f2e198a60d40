"""What the other layers ask of a `Model`. As functions, these stay out of its public members."""

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.models.model import Model, fields_of, parameters_of
from jaxgarch.models.parameter import Expectation, Params, Scalar
from jaxgarch.models.variance.long_memory import LongMemory
from jaxgarch.models.variance.nagarch import NAGARCH
from jaxgarch.models.variance.realized import MEASUREMENT, Realized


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
    return tuple(x for x in names if x not in MEASUREMENT) if measure_of(model) else names


def regressors_of(model: Model) -> tuple[str, ...]:
    """The columns that the model takes as given, in the future and in simulations too."""
    return tuple(dict.fromkeys((*model.mean.regressors, *model.variance_regressors)))


def measure_of(model: Model) -> str | None:
    """The column that the model describes beside the returns, and so simulates itself."""
    return model.variance.measure if isinstance(model.variance, Realized) else None


def check_has_measure(model: Model, with_measure: bool) -> None:
    if with_measure and not measure_of(model):
        raise InputError(f"with_measure needs a Realized model, not {model.variance.label}.")


def observed_columns(model: Model) -> tuple[str, ...]:
    """The columns that come with a sample."""
    return (*regressors_of(model), *filter(None, [measure_of(model)]))


def noise_count(model: Model) -> int:
    """The draws that one period takes. In a row of noise they stand side by side."""
    return 2 if measure_of(model) else 1


def variance_reach(model: Model) -> int:
    """How many past squared shocks the kernels keep for the family."""
    return sum(model.variance.delays) if isinstance(model.variance, LongMemory) else 0


def prepared(model: Model, p: Params) -> Params:
    return model.variance.prepared(p) if isinstance(model.variance, LongMemory) else p


def init_rule(model: Model) -> str:
    return model.init if isinstance(model.init, str) else "number"


def expectation_of(model: Model, p: Params) -> Expectation:
    return lambda function: model.dist.expect(function, p)


def free_mask(model: Model) -> np.ndarray:
    return np.isin(model.names, model.free_names)


def start_values(model: Model) -> dict[str, float]:
    return {item.name: item.start for item in parameters_of(model)}


def can_explode(model: Model) -> bool:
    """Whether the family is stationary at some parameters and not at others."""
    capped = any(rule.stationarity for rule in model.variance.constraints())
    return capped or (isinstance(model.variance, NAGARCH) and model.variance.arch > 0)


def gammas_act_through_alphas(model: Model) -> bool:
    """As in APARCH, where no shock reaches the variance once every alpha is zero."""
    return hasattr(model.variance, "power") or isinstance(model.variance, NAGARCH)


def with_changes(model: Model, **changes: object) -> Model:
    return Model(**{**fields_of(model), **changes})


def free_variance_names(model: Model) -> tuple[str, ...]:
    return tuple(name for name in variance_names(model) if name in model.free_names)


def permuted_names(model: Model) -> tuple[str, ...]:
    """The parameters that the aimed permutations test.

    They read the returns alone, and so would waste most of what a realized measure says.
    """
    return () if measure_of(model) else free_variance_names(model)


def stacked(model: Model, p: Params) -> np.ndarray:
    """The way back from `by_name`."""
    return np.stack(np.broadcast_arrays(*(np.asarray(p[name]) for name in model.names)), axis=-1)
