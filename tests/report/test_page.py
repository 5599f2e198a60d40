import json
import math
import re
import shlex
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import HOSTILE, call
from scipy import stats

import jaxgarch as jg
from jaxgarch.report.numbers import number

pytestmark = pytest.mark.usefixtures("prices")


def report(options, file="prices.csv"):
    """The page's words."""
    call(f"report {file} --m 20 {options}")
    page = Path("report.html").read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(unescape(re.sub("<[^>]*>", " ", page)).split())


def shown(value, lower, upper, factor=100):
    return f"{number(factor * value)}% {number(factor * lower)}% to {number(factor * upper)}%"


def test_it_opens_with_the_librarys_answer_at_the_level_tail_and_horizon_asked_for():
    text = report("--family garch --level 0.8 --tail 0.05 --horizon 4 --seed 3")
    fit = jg.fit(jg.read_returns("prices.csv"))
    table = jg.intervals(fit, level=0.8, tail=0.05, m=20, seed=3)
    rows, opening = table.to_frame().iloc[:, :3], text.partition("What should worry you")[0]
    further = jg.value_at_risk(fit, tail=0.05, horizon=4, uncertainty=table, seed=3).to_frame()
    assert f"Daily {shown(*rows.loc['volatility'])}" in opening
    assert f"Annualised {shown(*rows.loc['volatility'], 100 * math.sqrt(252))}" in opening
    for name in ("var", "es"):
        assert f"Next trading day {shown(*rows.loc[name])}" in opening
        assert f"Next 4 trading days {shown(*further.loc[name])}" in opening
    assert f"{number(fit.half_life, 2)} trading days" in opening
    assert "√252" in opening
    assert set(re.findall(r"(?<![\d.])(\d+)% (?:interval|of the time|of backtests)", text)) == {
        "80"
    }
    assert set(re.findall(r"(\d+)% (?:value at risk|expected)", text)) == {"95"}
    assert not re.search("period|ScoPe|ootstrap|left out", text)


@pytest.mark.slow
def test_without_a_named_model_the_figures_are_the_assessments():
    document = json.loads(call("report prices.csv --horizon 4 --all --json").stdout)["series"][
        HOSTILE
    ]
    text = report("--horizon 4 --m 200")
    assessment = jg.assess(jg.read_returns("prices.csv"), tails=0.01, horizons=(1, 4))
    for row in assessment.to_frame().drop(3).itertuples():
        assert shown(row.estimate, row.lower, row.upper) in text
    assert re.search(
        rf"Of 300 forecasts, {assessment.backtests().violations[0]} (was|were) followed", text
    )
    assert "GJR(1,1)" in text and "Pareto" in text and "has no break" in text
    assert document["assessment"] == assessment.to_dict()
    assert list(document["params"]) == list(jg.Model().names)


@pytest.mark.slow
def test_the_backtest_is_of_forecasts_that_never_saw_their_return():
    text, returns = report("--family garch --tail 0.05 --horizon 1"), jg.read_returns("prices.csv")
    assert "first fit used 300 trading days" in text
    assert "every 5 trading days" in text
    violations = 0
    for end in range(300, 600, 5):
        fit = jg.fit(returns[:end])
        quantile = np.quantile(fit.residuals, 0.05, method="weibull")
        violations += (fit.update(returns[end : end + 5]).residuals[end:] < quantile).sum()
    low, high = stats.binom.interval(0.95, 300, 0.05)
    assert f"Of 300 forecasts, {violations} were followed" in text
    assert f"15.0 such exceptions on average, and {low:.0f} to {high:.0f}" in text


@pytest.mark.slow
def test_each_trouble_is_named_before_the_charts(prices):
    prices.where(np.arange(601) < 400, prices / 2).to_csv("split.csv")
    noise = np.random.default_rng(0).standard_t(3, 1200)
    pd.Series(noise, name="return").to_csv("heavy.csv", index=False)
    pd.Series(noise * np.exp(np.arange(1200) % 2 * 2), name="return").to_csv("odd.csv", index=False)
    for file, options, expected in (
        ("split.csv", "", ["A likely split", "An extreme return"]),
        (
            "prices.csv",
            "--end 2020-03",
            ["A short series", "are not given", "backtest is left out"],
        ),
        (
            "heavy.csv",
            "",
            ["contradict the normal distribution", "not annualised", "to be percentages"],
        ),
        ("odd.csv", "", ["A poor fit"]),
        ("prices.csv", "--frequency monthly --end 2022-04", ["last month is incomplete", "√12"]),
    ):
        text = report(f"{options} --family garch --horizon 1", file).partition("Volatility, past")[
            0
        ]
        assert [x for x in expected if x not in text] == [], file
    clean = report("--horizon 1")
    assert not re.search("split|extreme|short series|contradict|poor fit", clean)


@pytest.mark.slow
def test_units_and_the_year_can_be_given(b):
    pd.Series(b[:600] / 10, name="return").to_csv("calm.csv", index=False)
    volatility = jg.forecast(jg.fit(b[:600] / 10)).volatility[1]
    text = report("--family garch --units percent --periods-per-year 52 --horizon 1", "calm.csv")
    assert f"Weekly {number(volatility)}%" in text
    assert f"Annualised {number(volatility * math.sqrt(52))}%" in text


@pytest.mark.slow
def test_a_calm_column_is_in_its_panels_units(b):
    pd.DataFrame({"a": b[:200], "b": b[200:400], "calm": b[:200] / 50}).to_csv("p.csv", index=False)
    assert report("--all --family garch --horizon 1", "p.csv").count("taken to be percentages") == 3


@pytest.mark.slow
def test_a_panel_opens_with_a_summary_and_a_bad_series_fails_alone(prices):
    columns = {HOSTILE: prices, "flat": 5.0, "late": prices[100:], "negative": prices - 200}
    pd.DataFrame(columns).to_csv("panel.csv")
    summary = report("--all --kind prices --horizon 1", "panel.csv").partition("Risk after")[0]
    fit = jg.assess(jg.read_returns("panel.csv", column="late"), horizons=1).fit
    alone = jg.intervals(fit, m=20, method="pareto").to_frame()
    assert shown(*alone.loc["var"].iloc[:3]) in summary
    assert "flat No report. The series does not vary" in summary
    assert "negative No report. Line 2 has the price" in summary
    document = json.loads(
        call("report panel.csv --all --kind prices --family garch --horizon 1 --m 20 --json").stdout
    )
    assert list(document["params"]) == list(document["series"]) == [HOSTILE, "late"]


def test_too_many_series_are_refused_at_once(b):
    pd.DataFrame(b[:20, None] + np.arange(201) / 1000).add_prefix("s").to_csv(
        "wide.csv", index=False
    )
    assert "past the limit of 200" in call("report wide.csv --all --kind returns", 2).stderr


@pytest.mark.slow
def test_the_json_keeps_the_released_keys_and_the_page_keeps_text_as_text(tmp_path):
    (tmp_path / "prices.csv").rename(tmp_path / "<i>$a.csv")
    line = "report '<i>$a.csv' --mean zero --horizon 4 --seed 3 --no-lr --json"
    document, page = json.loads(call(line).stdout), (tmp_path / "report.html").read_text("utf-8")
    released = "params diagnostics robust_region score_region bootstrap forecast one_period_var"
    assert {*released.split(), "multi_period_var", "skipped", "page"} <= set(document)
    assert "arch_lr" in document["diagnostics"]["tests"]
    assert document["robust_region"]["level"] == 0.9
    row = document["intervals"]["intervals"]["var"]
    assert document["one_period_var"]["var_interval"] == pytest.approx([row["lower"], row["upper"]])
    assert "ScoPe" not in page
    assert HOSTILE in unescape(page)
    assert "<b>$x" not in page
    assert "<i>" not in page
    assert {x[:5] for x in re.findall(r'(?:src|srcset|href)="([^"]*)', page)} == {"data:"}
    command = shlex.split(unescape(re.search('name="command" content="(.*)"', page)[1]))
    assert sorted(command) == sorted(shlex.split(f"jaxgarch {line}"))


@pytest.mark.slow
def test_a_large_loss_is_the_share_lost_and_a_meaningless_figure_is_left_out(data_folder):
    call(f"report {data_folder / 'dji30ret.csv'} --column C --family garch")
    page = Path("report.html").read_text(encoding="utf-8")
    opening = " ".join(re.sub("<[^>]*>", " ", page).split()).partition("What should")[0]
    losses = opening.partition("99% value at risk")[2]
    assert re.search(r"Next 10 trading days 65\.\d%", losses)
    assert max(map(float, re.findall(r"([\d.]+)%", losses))) <= 100
    assert "do not show what level volatility tends to" in page
