import json

import numpy as np
import pandas as pd
import pytest
from commands import call

import jaxgarch as jg

pytestmark = pytest.mark.slow

MODEL = jg.Model(mean=jg.ARMA(constant=False, regressors=["x"]))
FLAGS = "data.csv --column ret --mean zero --mean-regressors x --json"


@pytest.fixture
def table(b, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).normal(size=403)
    returns = np.r_[b[:400] + 0.8 * x[:400], [np.nan] * 3]
    found = pd.DataFrame({"ret": returns, "x": x}, pd.bdate_range("2020-01-01", periods=403))
    found[::-1].to_csv("data.csv")
    return found


def test_later_rows_give_the_future_values(table):
    document = json.loads(call(f"forecast {FLAGS} --horizon 3").stdout)
    fit = jg.fit(table.ret, MODEL, regressors=table)
    assert document["params"] == pytest.approx(fit.params.to_dict(), rel=1e-6)
    np.testing.assert_allclose(document["forecast"]["mean"], fit.params.mean_x * table.x[-3:])
    assert "gives 3" in call(f"forecast {FLAGS} --horizon 4", status=2).stderr


def test_a_lag_and_a_file_of_their_own(table):
    table.x.shift(-1).to_csv("early.csv")
    options = "--regressors early.csv --regressor-lag 1 --start 2020-01-02"
    fit = jg.fit(table.ret[1:], MODEL, regressors=table)
    assert json.loads(call(f"fit {FLAGS} {options}").stdout)["loglik"] == pytest.approx(fit.loglik)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "command", ["rolling --window 380", "scope --m 10 --resolution 256", "fit --all"]
)
def test_other_commands_take_them(table, command):
    assert "with x" in json.loads(call(f"{command} {FLAGS}").stdout)["model"]
