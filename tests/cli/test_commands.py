import json

import numpy as np
import pandas as pd
import pytest
from commands import HOSTILE, call
from reference import ZERO_MEAN, run_python

import jaxgarch as jg
from jaxgarch.cli import options
from jaxgarch.cli.main import main
from jaxgarch.engine import launch
from jaxgarch.models.laws import LAWS

pytestmark = pytest.mark.usefixtures("prices")


@pytest.mark.parametrize(
    ("line", "key"),
    [
        ("fit --diagnose", "diagnostics"),
        ("fit", "loglik"),
        ("scope --resolution 256 --m 10", "intervals"),
        ("lr --method asymptotic --resolution 64", "intervals"),
        ("bootstrap --replicates 39 --interval basic", "intervals"),
        ("forecast --horizon 4", "value_at_risk"),
    ],
)
def test_each_command_prints_json_and_writes_its_files(line, key, tmp_path):
    result = call(
        f"{line} prices.csv --mean zero --json --plot out.png --csv out.csv --save out.jg"
    )
    document = json.loads(result.stdout)
    assert key in document
    assert document["params"] == pytest.approx(
        jg.fit(jg.read_returns("prices.csv"), ZERO_MEAN).params.to_dict()
    )
    assert "601 prices" in result.stderr
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert len(pd.read_csv("out.csv")) == len(jg.load("out.jg").to_frame())


@pytest.mark.exhaustive
@pytest.mark.slow
def test_tables_for_the_other_modes(tmp_path):
    assert "kupiec" in call("rolling prices.csv --mean zero --window 550").stdout
    assert (
        "Monte Carlo"
        in call("lr prices.csv --mean zero --null omega=5e-6,alpha1=0.1,beta1=0.85").stdout
    )
    assert (
        "2020-02-03 to 2020-12-31"
        in call(
            "fit - --start 2020-02 --end 2020", input=(tmp_path / "prices.csv").read_text()
        ).stdout
    )
    assert "2,515 returns" in call("fit --example").stdout
    assert (
        "Models ranked by BIC"
        in call("fit prices.csv --mean zero --select --families igarch --dists normal").stdout
    )


def test_a_study_runs_from_its_file(tmp_path):
    (tmp_path / "s.toml").write_text(
        'n = 100\ntrials = 5\nmodel.mean = "zero"\nparams = {omega = 1, alpha1 = 0.1, beta1 = 0.5}'
    )
    assert (
        json.loads(call("study s.toml --json --checkpoint s.ckpt").stdout)["results"][0]["trials"]
        == 5
    )


def test_a_saved_fit_takes_in_newer_returns():
    old = json.loads(call("fit prices.csv --mean zero --end 2021 --save fit.jg --json").stdout)
    new = json.loads(
        call("forecast prices.csv --load fit.jg --horizon 1 --uncertainty none --json").stdout
    )
    assert new["params"] == old["params"]
    assert new["forecast"]["origin"] == "2022-04-20"


def test_all_columns_are_fitted_and_a_bad_one_fails_alone(prices):
    pd.DataFrame(
        {HOSTILE: prices, "gaps": prices.where(np.arange(601) % 50 != 7), "flat": 5.0}
    ).to_csv("panel.csv")
    call("fit panel.csv --all --mean zero --csv fits.csv")
    status = pd.read_csv("fits.csv", index_col=0).status
    assert status[[f"'{HOSTILE}", "gaps"]].tolist() == ["converged"] * 2
    assert "does not vary" in status["flat"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "try --example"),
        ("fit absent.csv", "No such file"),
        ("fit prices.csv --column Open", "no column 'Open'"),
        ("fit prices.csv --csv ./prices.csv", "would overwrite the input"),
        ("report prices.csv -o prices.csv", "would overwrite the input"),
        ("fit prices.csv --plot out.txt", ".png"),
        ("fit prices.csv --save nowhere/out", "folder that exists"),
        ("fit prices.csv --start 2030", "No row lies in that date range"),
        ("fit prices.csv --start soon", "must be dates"),
        ("fit prices.csv --fixed nu", "NAME=VALUE"),
        ("fit prices.csv --dist t --fixed nu=2", "above 2"),
        ("scope prices.csv --level 0.999", "nearest is --level 0.99"),
        ("forecast prices.csv --tail 5", "between 0 and 1"),
        ("report prices.csv --tail 0", "between 0 and 1"),
        ("rolling prices.csv --tail 1", "between 0 and 1"),
        ("report prices.csv --horizon 0", "horizon must be at least 1"),
        ("bootstrap prices.csv --replicates 10", "at least --replicates 39"),
    ],
)
def test_a_mistake_ends_with_status_two_and_its_cause(line, message, tmp_path):
    before = (tmp_path / "prices.csv").read_bytes()
    result = call(line, status=2)
    assert message in result.stderr
    assert not result.stdout
    assert (tmp_path / "prices.csv").read_bytes() == before


def test_help_has_examples_and_does_not_import_jax():
    assert all(
        "jaxgarch " + name in call(f"{name} --help").stdout.partition("Example")[2]
        for name in main.commands
    )
    code = (
        "import sys; from jaxgarch.cli.main import main; main(['fit', '--help'], "
        "standalone_mode=False); print('jax' in sys.modules)"
    )
    assert run_python(code).split()[-1] == "False"
    assert tuple(LAWS) == options.DISTS


@pytest.mark.slow
def test_a_command_prints_its_answer_first_and_each_note_once():
    printed = call("forecast --example --horizon 3 --paths 200 --tail 0.05").stdout
    assert printed.startswith("95% value at risk")
    assert printed.count("Note: The residuals contradict") == 1


@pytest.mark.slow
def test_forecast_takes_the_number_of_paths():
    assert "50 paths are too few" in call("forecast prices.csv --paths 50", 2).output


@pytest.mark.slow
@pytest.mark.parametrize("line", ["scope --m 10", "lr --method asymptotic"])
def test_a_region_and_its_picture_share_one_fit(line, monkeypatch):
    fits, real = [], launch._executable

    def counting(kernel, *rest):
        fits.append(kernel.__name__ == "fit_kernel")
        return real(kernel, *rest)

    monkeypatch.setattr(launch, "_executable", counting)
    call(f"{line} prices.csv --mean zero --grid alpha1=0:0.1:3,beta1=0.5:0.8:3 --plot set.png")
    assert sum(fits) == 1


def test_intervals_prints_and_writes_the_librarys_table(prices):
    flags = "--m 20 --level 0.9 --quantities beta1,var --json --save t.jg --plot t.png --csv t.csv"
    document = json.loads(call(f"intervals prices.csv {flags}").stdout)
    fit = jg.fit(jg.read_returns("prices.csv"))
    table = jg.intervals(fit, m=20, level=0.9, quantities=["beta1", "var"])
    assert (
        document["intervals"]
        == table.to_dict()["intervals"]
        == jg.load("t.jg").to_dict()["intervals"]
    )
    assert document["params"] == pytest.approx(dict(fit.params))
    assert "beta1" in call("intervals prices.csv --all --m 20").stdout


@pytest.mark.slow
@pytest.mark.parametrize("source", ["delta", "none"])
def test_the_forecasts_csv_holds_the_losses_that_are_printed(source):
    line = f"forecast prices.csv --horizon 4 --uncertainty {source} --json --csv out.csv"
    document, table = json.loads(call(line).stdout), pd.read_csv("out.csv", index_col=0)
    assert list(table.columns[:3]) == ["mean", "variance", "volatility"]
    assert table["var"].notna().tolist() == [True, False, False, True]
    for risk in document["value_at_risk"]:
        row = table.loc[risk["horizon"]]
        assert [row["var"], row["es"], row["tail"]] == pytest.approx(
            [risk["var"], risk["es"], 0.01]
        )
        if source != "none":
            assert [row["es_lower"], row["es_upper"]] == pytest.approx(risk["es_interval"])
