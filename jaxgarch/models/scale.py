"""How parameters move with the returns' units, and with the scale of the variance."""

import numpy as np

from jaxgarch.models.model import Model, parameters_of
from jaxgarch.models.parameter import Params, Scalar, typical_point
from jaxgarch.models.process import Observation, Process, Shock
from jaxgarch.models.revisions import cached_by_revision
from jaxgarch.models.special import concretely
from jaxgarch.models.structure import (
    hints_of,
    measurement_names,
    prepared,
    presample_after,
    variance_names,
)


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


def follows_units(model: Model) -> bool:
    """Whether `rescale` gives the same process in other units, as a few periods show."""
    family, p = model.variance, typical_point(parameters_of(model))
    returns, ones = np.array([0.4, -1.7, 2.6, -0.1]), np.float64(1.0)
    given = dict.fromkeys(family._given_columns, ones)

    def variances(factor: float) -> np.ndarray:
        own, path = prepared(model, rescale(model, p, np.float64(factor))), []
        shocks = [Shock(x, x * x, ones * (x < 0)) for x in factor * returns]
        state = family.start(own, presample_after(model, own, shocks[0]))
        for seen in (Observation(shock, ones) for shock in shocks):
            state = family._update_state(
                own, family._with_given(own, state, given), seen, model.dist
            )
            path.append(family.variance(own, family._with_given(own, state, given)))
        return np.array(path, float) / factor**2

    with concretely(), np.errstate(all="ignore"):
        usual = variances(1.0)
        return all(np.allclose(variances(x), usual, 1e-6, 0, True) for x in (0.01, 100.0))


@cached_by_revision
def keeps_units(model: Model) -> bool:
    """Whether the returns cannot be divided by their standard deviation for a search.

    A caller's limit would then move with the other parameters, or the family's `rescale` is wrong.
    """
    limited = {name for name, _ in model.fixed + model.bounds}
    levels = {variance_names(model)[0], *measurement_names(model)[:1]}
    levels |= {f"variance_{x}" for x in model.variance_regressors}
    by_powers = type(model.variance).rescale is Process.rescale
    if not hints_of(model).has_intercept:
        levels = _moved_beyond_powers(model) if limited else set()
    return (bool(limited & levels) and not by_powers) or not follows_units(model)


def _moved_beyond_powers(model: Model) -> set[str]:
    p = typical_point(items := parameters_of(model))
    with concretely():
        scaled = rescale(model, p, np.float64(3.0))
        return {x.name for x in items if not np.isclose(scaled[x.name], p[x.name] * 3.0**x.units)}
