"""What the other layers ask of a `Model`. As functions, these stay out of its public members."""

import numpy as np

from jaxgarch.errors import InputError
from jaxgarch.models.model import Model, fields_of, parameters_of
from jaxgarch.models.parameter import Expectation, Params, Scalar


def by_name(model: Model, params: Scalar) -> dict[str, Scalar]:
    """Name the entries along the last axis."""
    if params.shape[-1:] != (len(model.names),):
        raise InputError(
            f"params has shape {params.shape}, but the model has {len(model.names)} "
            f"parameters: {', '.join(model.names)}."
        )
    return {name: params[..., i] for i, name in enumerate(model.names)}


def variance_names(model: Model) -> tuple[str, ...]:
    return model.names[len(model.mean.parameters) : len(model.names) - len(model.dist.parameters)]


def regressors_of(model: Model) -> tuple[str, ...]:
    return tuple(dict.fromkeys((*model.mean.regressors, *model.variance_regressors)))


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
    return any(rule.stationarity for rule in model.variance.constraints())


def gammas_act_through_alphas(model: Model) -> bool:
    """As in APARCH, where no shock reaches the variance once every alpha is zero."""
    return hasattr(model.variance, "power")


def with_changes(model: Model, **changes: object) -> Model:
    return Model(**{**fields_of(model), **changes})


def free_variance_names(model: Model) -> tuple[str, ...]:
    return tuple(name for name in variance_names(model) if name in model.free_names)


def stacked(model: Model, p: Params) -> np.ndarray:
    """The way back from `by_name`."""
    return np.stack(np.broadcast_arrays(*(np.asarray(p[name]) for name in model.names)), axis=-1)
