import json
import pickle
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import B_PARAMS, ZERO_MEAN, run_python
from scipy import stats

import jaxgarch as jg

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
POINTS = np.random.default_rng(0).dirichlet([1, 2, 12], 6)


def results_of(b):
    """One result of every kind. The files in tests/fixtures/format-1 were saved from these."""
    y = pd.Series(b[:120], pd.bdate_range("2020", periods=120, tz="Europe/Paris"), name="=price")
    fit, rolling = jg.fit(y, ZERO_MEAN), jg.rolling(y, ZERO_MEAN, window=100)
    return {
        "fit": fit,
        "fits": jg.fit_many(pd.DataFrame({"=a": y, 2: -y}), ZERO_MEAN),
        "scope": jg.scope(y, ZERO_MEAN, points=POINTS, m=10),
        "ellipsoid": jg.ellipsoid(fit, points=POINTS),
        "lr_region": jg.lr_region(y, ZERO_MEAN, points=POINTS),
        "lr_test": jg.lr_test(y, ZERO_MEAN, B_PARAMS),
        "sps": jg.sps(b[:25], b[25:50], points=[[0.0], [5.0]], m=5, level=0.8),
        "bootstrap": jg.bootstrap(fit, replicates=5),
        "forecast": jg.forecast(fit, 4, uncertainty="delta"),
        "value_at_risk": jg.value_at_risk(fit),
        "diagnostics": jg.diagnose(fit, replicates=0),
        "selection": jg.select(y, [ZERO_MEAN]),
        "lyapunov": jg.lyapunov(ZERO_MEAN, B_PARAMS, steps=200_000),
        "homoskedasticity": jg.homoskedasticity_test(y, m=10),
        "rolling": rolling,
        "backtest": jg.backtest(rolling),
    }


@pytest.fixture(scope="module")
def results(b):
    return results_of(b)


@pytest.mark.slow
def test_every_result_saves_pickles_prints_and_exports(results, tmp_path):
    for result in results.values():
        jg.save(result, tmp_path / "result")
        assert "could not be printed" not in repr(result)
        assert json.loads(result.to_json())["format_version"] == 1
        for copy in (jg.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
            assert repr(copy) == repr(result)
            pd.testing.assert_frame_equal(copy.to_frame(), result.to_frame(), check_exact=True)
        result.to_csv(tmp_path / "result.csv")
        assert len(pd.read_csv(tmp_path / "result.csv")) == len(result.to_frame())
        assert {Path(name).suffix for name in zipfile.ZipFile(tmp_path / "result").namelist()} <= {
            ".json",
            ".npy",
        }
    results["fits"].to_csv(tmp_path / "fits.csv")
    assert "\n'=a," in (tmp_path / "fits.csv").read_text()


def test_files_of_format_one_open_whole(results, b):
    # These tables have since gained rows.
    rows = {"diagnostics": 5, "backtest": 5}
    for name, result in results.items():
        stored = jg.load(FIXTURES / f"{name}.jg")
        fresh = result.to_frame()[stored.to_frame().columns][: rows.get(name)]
        if name == "backtest":
            # That format's p-value was the chi-square one.
            test = fresh.loc["dynamic_quantile"]
            fresh.loc["dynamic_quantile", "p_value"] = stats.chi2.sf(test.statistic, test.df)
        pd.testing.assert_frame_equal(
            stored.to_frame(),
            fresh,
            rtol=1e-3,
            check_dtype=False,
            check_index_type=False,
        )
        if isinstance(stored, jg.Region):
            np.testing.assert_array_equal(stored.contains(stored.points), stored.inside)
    assert jg.load(FIXTURES / "study.jg").columns[-1] == "trials"
    assert jg.load(FIXTURES / "model.jg") == jg.Model(
        jg.APARCH(power=1),
        mean=jg.ARMA(1, 1),
        dist="skewt",
        fixed={"nu": 5},
        bounds={"beta1": (0.5, None)},
    )


def test_a_checkpoint_of_format_one_resumes(tmp_path):
    (path := tmp_path / "copy").write_bytes(stored := (FIXTURES / "study.ckpt").read_bytes())
    table = jg.study(ZERO_MEAN, B_PARAMS, n=100, trials=5, checkpoint=path)
    pd.testing.assert_frame_equal(table, jg.load(FIXTURES / "study.jg"))
    assert path.read_bytes() == stored


@pytest.mark.slow
def test_a_fit_opens_in_a_new_process(b_fit, tmp_path):
    jg.save(b_fit, tmp_path / "fit.jg")
    code = (
        "import sys, jaxgarch as jg; f = jg.load(sys.argv[1]); "
        "print(f.loglik, f.variance.sum(), jg.forecast(f, 4).variance[4])"
    )
    expected = [b_fit.loglik, b_fit.variance.sum(), jg.forecast(b_fit, 4).variance[4]]
    assert list(map(float, run_python(code, tmp_path / "fit.jg").split())) == expected


def test_ones_own_classes_are_passed_to_load(tmp_path):
    @dataclass(frozen=True)
    class Mine(jg.GARCH):
        pass

    jg.save(jg.Model(Mine(2, 1)), tmp_path / "model")
    assert jg.load(tmp_path / "model", custom=[Mine]) == jg.Model(Mine(2, 1))
    with pytest.raises(jg.InputError, match=r"custom=\[Mine\]"):
        jg.load(tmp_path / "model")
