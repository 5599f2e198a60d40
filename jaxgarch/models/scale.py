"""How parameters move with the returns' units, and with the scale of the variance."""

from jaxgarch.models.model import Model, parameters_of
from jaxgarch.models.parameter import Params, Scalar
from jaxgarch.models.structure import variance_names


def rescale(model: Model, p: Params, factor: Scalar) -> dict[str, Scalar]:
    """The parameters of the same process with its returns multiplied by `factor`."""
    scaled = {item.name: p[item.name] * factor**item.units for item in parameters_of(model)}
    own = {item.name: p[item.name] for item in model.variance.parameters}
    scaled.update(model.variance.rescale(own, factor))
    if model.variance_regressors and model.variance.parameters[0].units:
        first = model.variance.parameters[0].name
        unit = model.variance.rescale({**own, first: 1.0}, factor)[first]
        for name in model.variance_regressors:
            scaled[f"variance_{name}"] = p[f"variance_{name}"] * unit
    return scaled


def amplify(model: Model, p: Params, factor: Scalar) -> dict[str, Scalar]:
    """Parameters that give `factor` times the variance on the same returns."""
    own = {item.name: p[item.name] for item in model.variance.parameters}
    scaled = rescale(model, p, factor**0.5)
    moved = {name: scaled[name] for name in variance_names(model)}
    moved.update(model.variance.amplify(own, factor) or {})
    if model.mean.in_mean:
        exponent = 1.0 if model.mean.in_mean == "variance" else 0.5
        moved["in_mean"] = p["in_mean"] / factor**exponent
    return {**p, **moved}


def moves_with_scale(model: Model) -> list[str]:
    """The parameters that change along the direction that ScoPe cannot see, if there is one."""
    p = dict.fromkeys(model.names, 0.5)
    if model.variance.amplify(p, 2.0) is None:
        return []
    return [name for name, value in amplify(model, p, 2.0).items() if value != p[name]]


def can_profile(model: Model) -> bool:
    """Whether the family has a direction that ScoPe cannot see, and no fixed value pins it."""
    moved = moves_with_scale(model)
    return bool(moved) and not set(moved) & set(dict(model.fixed))
