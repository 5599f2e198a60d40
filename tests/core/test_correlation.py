import jax
import numpy as np
import pandas as pd
import pytest
from dcc_reference import loop_correlations, loop_loglik
from reference import central_differences

import jaxgarch as jg
from jaxgarch import core

Z = np.random.default_rng(0).multivariate_normal(np.zeros(3), 0.5 + np.eye(3) / 2, 200)
POINT, KIND = np.array([0.05, 0.8, 0.1, 6.0]), {"correlation": "adcc", "dist": "t"}
STORED = [
    *("DCC_normal_5", "DCC_t_5", "aDCC_normal_5", "aDCC_t_5", "CCC_normal_5"),
    *("aDCC_normal_5_fixed", "DCC_normal_30_bad_MRK", "DCC_normal_30"),
]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", STORED)
def test_rmgarchs_likelihoods_are_reproduced(name, references, data_folder):
    stored = references["multivariate"][name]
    returns = 100 * pd.read_csv(data_folder / "dji30ret.csv")[stored["assets"]]
    model = jg.Model(init="rugarch")
    margins = [
        jg.evaluate(returns[asset], model, point)
        for asset, point in zip(returns, stored["stage_one"], strict=True)
    ]
    z = np.transpose([margin.residuals for margin in margins])
    correlation, dist = name.lower().split("_")[:2]
    point = [] if correlation == "ccc" else list(stored["params"].values())
    kind = {"correlation": correlation, "dist": dist, "convention": "rmgarch"}
    scale = sum(np.log(margin.volatility).sum() for margin in margins)
    assert core.dcc_loglik(point, z, **kind) - scale == pytest.approx(stored["loglik"], abs=1e-6)
    if name in ("DCC_normal_5", "aDCC_normal_5_fixed"):
        np.testing.assert_allclose(core.dcc_correlation(point, z, **kind)[-1], stored["R_last"])


@pytest.mark.usefixtures("x64")
def test_values_and_derivatives_match_the_loop():
    def loop(x, z=Z):
        return loop_loglik(z, **dict(zip(("a", "b", "g", "nu"), x, strict=True)))

    slopes = jax.value_and_grad(lambda x, z: core.dcc_loglik(x, z, **KIND), (0, 1))
    value, (by_point, by_data) = jax.jit(slopes)(POINT, Z)
    assert value == pytest.approx(loop(POINT))
    np.testing.assert_allclose(by_point, central_differences(loop, POINT), rtol=1e-5)
    move = 1e-6 * np.sin(Z)
    assert 2 * (by_data * move).sum() == pytest.approx(
        loop(POINT, Z + move) - loop(POINT, Z - move)
    )


def test_batches_float32_and_a_given_target():
    points, target = np.float32([[0.05, 0.9], [0.2, 0.0]]), np.eye(3)
    found = jax.vmap(lambda x: core.dcc_correlation(x, np.float32(Z), target=target))(points)
    assert found.dtype == np.float32
    for (a, b), path in zip(points, found, strict=True):
        expected = loop_correlations(Z, a=a, b=b, target=target)[:-1]
        np.testing.assert_allclose(path, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((POINT, Z), {}, r"must hold \['a', 'b'\]"),
        ((POINT[:2], Z[:, 0]), {}, "two or more assets"),
        ((POINT[:2], Z), {"target": np.eye(2)}, "3 assets"),
        ((POINT[:2], Z), {"convention": "R"}, "'rmgarch'"),
    ],
)
def test_wrong_shapes_are_named(arguments, options, message):
    with pytest.raises(jg.InputError, match=message):
        core.dcc_loglik(*arguments, **options)
