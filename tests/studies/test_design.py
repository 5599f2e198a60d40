import importlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import call
from numpy.testing import assert_allclose
from reference import B_PARAMS, ZERO_MEAN, exhaustive, garch_variances, metric
from scipy import stats

import jaxgarch as jg

TRUTHS = {"calm": (ZERO_MEAN, [0.5, 0.1, 0.4]), "=1|$x_{$ <b>": (ZERO_MEAN, B_PARAMS)}
NOISES = {"normal": None, "t5": stats.t(5)}
DESIGN = """
n = [100]
trials = 20
methods = ["ellipsoid"]
noise = {normal = "normal", t5 = {dist = "t", nu = 5}}
fit_model = {zero = {mean = "zero"}, constant = {}}
truths.calm = {model = {mean = "zero"}, params = {omega = 0.5, alpha1 = 0.1, beta1 = 0.4}}
"""


def white_noise(draws):
    return draws.noise[:, draws.burn :]


def seen_by(*truth, **options):
    seen = []
    jg.study(*truth, methods=lambda x: seen.append(x) or {}, **{"n": 60, "trials": 3, **options})
    return seen[0]


@pytest.fixture(scope="module")
def results():
    return jg.study(TRUTHS, noise=NOISES, n=[100, 200], trials=20, methods=["fit", "ellipsoid"])


def test_each_cell_is_the_study_of_that_cell_alone(results):
    assert list(results)[:4] == ["truth", "noise", "n", "method"]
    alone = jg.study(
        *TRUTHS["calm"], noise=stats.t(5), n=200, trials=20, methods=["fit", "ellipsoid"]
    )
    cell = results.query("truth == 'calm' and noise == 't5' and n == 200")
    pd.testing.assert_frame_equal(cell.iloc[:, 2:].reset_index(drop=True), alone)


@pytest.mark.parametrize(
    "noise", [stats.t(5, 3, 2), stats.t(5).ppf, {"dist": "t", "nu": 5}], ids=["scipy", "ppf", "own"]
)
def test_noise_is_standardised_and_cells_share_their_uniforms(noise):
    shares = stats.norm.cdf(seen_by(white_noise).returns)
    expected = stats.t(5, scale=0.6**0.5).ppf(shares)
    assert_allclose(seen_by(white_noise, noise=noise).returns, expected, rtol=1e-6, atol=1e-7)


def test_noise_with_no_variance_is_used_as_it_is_and_said_so():
    with pytest.warns(jg.JaxgarchWarning, match="no finite variance"):
        trials = seen_by(ZERO_MEAN, [1, 0, 0], noise=stats.cauchy.ppf)
    assert trials.variance is None and trials.true_risk() == {}


def test_trials_hold_the_true_variances_and_risk():
    law = stats.t(5, scale=0.6**0.5)
    trials = seen_by(jg.Model(init=1.0), {"mu": 0.3, **B_PARAMS}, noise=law, burn=0)
    h = garch_variances(np.r_[trials.returns[1] - 0.3, 0], 0.05, [0.1], [0.85], 1.0, 1.0)
    assert_allclose(trials.variance[1], h[:-1])
    beyond = law.expect(lb=law.isf(0.05), conditional=True)
    expected = h[-1] ** 0.5 * np.array([1, law.isf(0.05), beyond]) - [0, 0.3, 0.3]
    assert_allclose([x[1] for x in trials.true_risk(0.05).values()], expected, rtol=1e-6)


NAN, GJR = np.nan, jg.Model(jg.GJR())


@pytest.mark.parametrize(
    ("truth", "fitted", "expected"),
    [
        ((jg.Model(jg.EGARCH()), [0.1, 0.01, 0.1, -0.1, 0.9]), jg.Model(), [0.1, NAN, NAN, NAN]),
        ((ZERO_MEAN, B_PARAMS), jg.Model(mean="zero", dist="t"), [0.05, 0.1, 0.85, NAN]),
        exhaustive((ZERO_MEAN, B_PARAMS), jg.Model(dist="skewt"), [0, 0.05, 0.1, 0.85, NAN, 0]),
        exhaustive((GJR, [0, 0.1, 0.1, 0, 0.8]), jg.Model(), [0, 0.1, 0.1, 0.8]),
        exhaustive((GJR, [0, 0.1, 0.1, 0.05, 0.8]), jg.Model(), [0, NAN, NAN, NAN]),
        exhaustive((jg.Model(jg.IGARCH()), [0, 0.1, 0.2]), GJR, [0, 0.1, 0.2, 0, 0.8]),
        exhaustive((jg.Model(mean=jg.ARMA(1)), [0, 0.5, 0.1, 0.1, 0.8]), jg.Model(), [NAN] * 4),
    ],
)
def test_a_name_alone_makes_no_true_value(truth, fitted, expected):
    assert_allclose(seen_by(*truth, fit_model=fitted).truth, expected)


def test_only_stated_values_give_a_generator_its_metrics():
    options = {"fit_model": ZERO_MEAN, "n": 100, "trials": 20, "methods": ["fit", "ellipsoid"]}
    table = jg.study(
        {"a": white_noise, "b": white_noise}, pseudo_true={"b": {"alpha1": 0.25}}, **options
    )
    a, b = (table[table.truth == label] for label in "ab")
    assert not {"bias", "coverage", "interval_coverage"} & set(a.metric)
    assert b[b.metric == "interval_coverage"].parameter.tolist() == ["alpha1"]
    assert metric(b, "bias", parameter="alpha1") == pytest.approx(
        metric(a, "estimate", parameter="alpha1") - 0.25
    )


def with_signal(draws):
    signal = np.array([x.exponential(size=draws.n + 1) for x in draws.generators()])
    variance = 0.5 + signal
    return {
        "returns": variance[:, :-1] ** 0.5 * draws.noise[:, draws.burn :],
        "regressors": {"x": signal},
        "variance": variance,
        "risk": lambda tail: -np.outer(draws.tail(tail), variance[:, -1] ** 0.5),
    }


@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_method_takes_regressors_whatever_the_chunks():
    model = jg.Model(jg.GARCH(1, 0), mean="zero", variance_regressors=["x"])
    null = {"name": "restriction_test", "null": jg.Model(jg.GARCH(1, 0), mean="zero")}
    methods = ["scope", "lr", {"name": "bootstrap", "replicates": 39}, "intervals", null]
    options = {"n": 400, "trials": 24, "fit_model": model, "raw": True}
    options |= {"methods": [*methods, "specification_test", {"name": "break_test", "at": 200}]}
    options |= {"pseudo_true": {"omega": 0.5, "alpha1": 0, "variance_x": 1}}
    values = jg.study(with_signal, **options)
    pd.testing.assert_frame_equal(jg.study(with_signal, **options, chunk_size=5), values, rtol=1e-5)
    covered = ["scope/coverage", "lr/coverage", "bootstrap/interval_coverage:variance_x"]
    covered += [f"intervals/interval_coverage:{x}" for x in ("volatility", "var", "es")]
    assert values[covered].mean().min() >= 0.9 - 3 * (0.09 / 24) ** 0.5
    assert values["restriction_test/rejection"].all()


@pytest.mark.slow
def test_the_intervals_method_is_the_single_call():
    seen = []
    methods = [{"name": "intervals", "quantities": ["mu", "var"]}, lambda x: seen.append(x) or {}]
    values = jg.study(None, {"mu": 0, **B_PARAMS}, n=600, trials=3, methods=methods, raw=True)
    table = jg.intervals(jg.fit(seen[0].returns[2]), level=0.9).to_frame()
    width = table.upper - table.lower
    assert values["intervals/interval_width:mu"][2] == pytest.approx(width["mu"], rel=1e-3)
    # The two calls draw other permutations.
    relative = width["var"] / seen[0].true_risk()["var"][2]
    assert values["intervals/relative_width:var"][2] == pytest.approx(relative, rel=0.2)


def test_blocks_give_the_same_table_and_a_checkpoint_keeps_only_their_summaries(
    tmp_path, monkeypatch
):
    calls = []

    def spread(trials):
        calls.append(len(trials.numbers))
        return {"width": np.ptp(trials.returns, axis=1), "bias": trials.returns.mean(axis=1)}

    def run(**options):
        return jg.study({"a": white_noise}, n=[20, 30], trials=3000, methods=spread, **options)

    whole = run(checkpoint=tmp_path / "whole")
    monkeypatch.setattr(importlib.import_module("jaxgarch.studies.study"), "BLOCK", 1000)
    blocks = run(checkpoint=tmp_path / "blocks")
    means = whole.metric != "median_width"
    assert_allclose(blocks.value[means], whole.value[means], rtol=1e-9)
    assert_allclose(blocks.std_error[means], whole.std_error[means], rtol=0.01)
    assert ((blocks.value - whole.value).abs() < whole.std_error).all()
    assert (tmp_path / "blocks").stat().st_size < (tmp_path / "whole").stat().st_size / 10
    calls.clear()
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path / "blocks"), blocks)
    assert sum(calls) <= 1000


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        (lambda x: x.noise, {}, r"returns of the truth 'last' came with shape \(2, 600\)"),
        (lambda x: {"y": x.noise}, {}, r"keys \['y'\]"),
        (lambda x: np.nan * white_noise(x), {}, "not finite, in trial 0"),
        (lambda x: {"returns": white_noise(x), "risk": 1}, {}, "function from a tail"),
        (ZERO_MEAN, {}, "Give the truth 'last' as a model and its params"),
        (white_noise, {"fit_model": jg.Model(variance_regressors=["x"])}, "column 'x'"),
        (white_noise, {"noise": {"odd": "cauchy"}}, "noise 'odd' names 'cauchy'"),
        (white_noise, {"pseudo_true": {"rho": 1}}, "names 'rho'"),
        (white_noise, {"pseudo_true": {"lost": {"mu": 1}}}, "label 'lost'"),
        (white_noise, {"noise": dict.fromkeys(range(5001))}, "10,002 cells, past the limit"),
        (white_noise, {"trials": 10**8}, "200,000,000 trials"),
        (white_noise, {"methods": [{"name": "break_test", "at": 500}]}, "outside the sample"),
        (white_noise, {"methods": [{"name": "restriction_test", "null": {"mu": 0}}]}, "'calm'.*mu"),
    ],
)
def test_a_bad_design_is_refused_before_any_cell_runs(truth, options, message):
    calls = []
    options = {**options, "methods": [lambda x: calls.append(x) or {}, *options.get("methods", ())]}
    with pytest.raises(jg.InputError, match=message):
        jg.study({"calm": TRUTHS["calm"], "last": truth}, n=100, **options)
    assert not calls


def test_a_papers_table_keeps_labels_as_text(results, tmp_path):
    value, error = results.query("metric == 'coverage'")[["value", "std_error"]].iloc[-1]
    options = {"rows": ["truth", "noise"], "columns": "n"}
    head, _, *rows = jg.study_table(results, "coverage", **options).splitlines()
    assert head == "| truth | noise | n = 100 | n = 200 |" and len(rows) == 4
    assert rows[-1].startswith(r"| =1\|\$x\_{\$ \<b\> | t5 |")
    assert rows[-1].endswith(f"| {value:.3f} ({error:.3f}) |")
    for name in ("table.tex", "table.xlsx"):
        jg.study_table(results, "coverage", **options, path=tmp_path / name)
    assert r"=1\textbar{}\$x\_\{\$ \textless{}b" in (tmp_path / "table.tex").read_text()
    label, *_, last, last_error = list(openpyxl.load_workbook(tmp_path / "table.xlsx").active)[-1]
    assert (label.data_type, last.value, last_error.value) == ("s", value, pytest.approx(error))
    with pytest.raises(jg.InputError, match="as truth and noise tells them apart"):
        jg.study_table(results, "coverage", rows="n", columns="method")
    with pytest.raises(jg.InputError, match="no metric power"):
        jg.study_table(results, "power")


def test_the_plot_shows_each_size_and_the_nominal_one(results):
    figure = jg.plot_study(results, x="n")
    figure.canvas.draw()
    panels = [ax for ax in figure.axes if ax.get_visible()]
    shown = np.concatenate([ax.containers[0].lines[0].get_ydata() for ax in panels])
    assert_allclose(shown.astype(float), results.query("metric == 'size'").value)
    assert panels[0].lines[-1].get_ydata()[0] == pytest.approx(0.1)


def test_a_design_in_toml(results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "design.toml").write_text(DESIGN)
    call("study design.toml --csv out.csv --table out.md --metric coverage")
    table = pd.read_csv("out.csv").query("fit_model == 'zero' and metric == 'coverage'")
    same = results.query("truth == 'calm' and n == 100 and metric == 'coverage'")
    assert_allclose(table.value, same.value)
    assert (tmp_path / "out.md").read_text().startswith("| noise | fit_model | ellipsoid |")
