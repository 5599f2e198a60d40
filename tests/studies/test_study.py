import numpy as np
import pandas as pd
import pytest
from reference import B_PARAMS, ZERO_MEAN, assert_rate, metric
from scipy import stats

import jaxgarch as jg
from jaxgarch.studies.description import read_description

DESCRIPTION = """
n = [100]
trials = 20
methods = ["fit", {name = "ellipsoid", kind = "opg"}]
model = {mean = "zero"}
params = {omega = 0.05, alpha1 = 0.1, beta1 = 0.85}
null = {omega = 1.0}
grid = {beta1 = [0.5, 0.99, 10]}
"""


def test_summaries_equal_the_single_calls_on_the_same_samples():
    seen, points = [], np.random.default_rng(0).dirichlet([1, 2, 12], 30)

    def mean_square(trials):
        seen.extend(trials.returns)
        return {"mean square": np.mean(trials.returns**2, axis=1)}

    table = jg.study(
        ZERO_MEAN,
        B_PARAMS,
        n=2000,
        methods=["fit", "ellipsoid", mean_square],
        trials=10,
        points=points,
        null=[0.1, 0.1, 0.8],
    )
    fits = [jg.fit(y, ZERO_MEAN) for y in seen]
    errors = np.array([fit.params["beta1"] - 0.85 for fit in fits])
    bias = table.query("metric == 'bias' and parameter == 'beta1'")
    assert (bias.value.item(), bias.std_error.item()) == pytest.approx(
        (errors.mean(), stats.sem(errors)), abs=1e-7
    )
    assert metric(table, "rmse", parameter="beta1") == pytest.approx(
        np.sqrt(np.mean(errors**2)), abs=1e-7
    )
    regions = [jg.ellipsoid(fit, points=points) for fit in fits]
    assert metric(table, "relative_area") == pytest.approx(
        np.mean([region.relative_area for region in regions])
    )
    assert metric(table, "coverage") == pytest.approx(
        np.mean([region.contains(B_PARAMS) for region in regions])
    )
    assert metric(table, "power", parameter="null 0") == pytest.approx(
        np.mean([not x.contains([0.1, 0.1, 0.8]) for x in regions])
    )
    assert metric(table, "mean square", "mean_square") == pytest.approx(np.mean(np.square(seen)))


@pytest.mark.slow
def test_bootstraps_cover_and_no_method_depends_on_the_chunks():
    schemes = [
        {"name": "bootstrap", "scheme": x, "replicates": 19}
        for x in ("residual", "weighted", "parametric")
    ]
    options = {
        "n": 1000,
        "methods": [*schemes, "lr", {"name": "scope", "m": 10}],
        "trials": 70,
        "raw": True,
    }
    whole = jg.study(ZERO_MEAN, [0.3, 0.25, 0.45], **options)
    pd.testing.assert_frame_equal(
        jg.study(ZERO_MEAN, [0.3, 0.25, 0.45], **options, chunk_size=27, threads=1),
        whole,
        check_exact=True,
    )
    for scheme in ("residual", "weighted", "parametric"):
        assert_rate(whole[f"bootstrap {scheme}/interval_coverage:alpha1"].mean(), 0.9, 70)


def test_a_noise_law_of_ones_own():
    table = jg.study(
        ZERO_MEAN,
        [1, 0, 0],
        n=50,
        noise=stats.uniform(-2, 4),
        trials=100,
        methods=lambda t: {"top": abs(t.returns).max(axis=1)},
    )
    # With a variance of 1, the uniform reaches sqrt(3).
    assert metric(table, "top") == pytest.approx(3**0.5 * 50 / 51, abs=0.013)


def test_a_description_runs(tmp_path):
    (path := tmp_path / "study.toml").write_text(DESCRIPTION)
    table = jg.study(**read_description(path))
    assert table.method.unique().tolist() == ["fit", "ellipsoid opg"]
    assert {"coverage", "power", "relative_area", "rmse"} <= set(table.metric)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "key trails is unknown"),
        ("trials = 20", 'trials = "many"', "key trials cannot be"),
        ('mean = "zero"', "order = 1", "key model.order is unknown"),
        ('mean = "zero"', 'dist = "x"', "table model: dist"),
        ("kind =", "knid =", r"methods\[1\].knid"),
        ("omega = 0.05,", "", "params lacks omega"),
        (", 10]", "]", "key grid.beta1"),
        ("n = [100]", "", "key n is missing"),
        ("n = [100]", "n = [100", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_by_its_key(tmp_path, old, new, message):
    (path := tmp_path / "study.toml").write_text(DESCRIPTION.replace(old, new))
    with pytest.raises(jg.InputError, match=message):
        jg.study(**read_description(path))
