"""The tables that a validator asks of a backtest: the traffic light, the exceptions, the tests."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxgarch.assessment.backtests import BacktestSummary
from jaxgarch.labels import confidence, label_text
from jaxgarch.risk.backtest import BASEL_PERIODS, with_zones

HYPOTHESES = {
    "kupiec": "The number of exceptions is right (Kupiec)",
    "christoffersen_independence": "Exceptions do not come in runs (Christoffersen)",
    "dynamic_quantile": "Exceptions cannot be foreseen (Engle and Manganelli)",
    "expected_shortfall": "Losses beyond the VaR average the ES (McNeil and Frey)",
    "acerbi_szekely": "The ES covers their number and size (Acerbi and Szekely)",
}


def traffic_lights(record: BacktestSummary) -> pd.DataFrame:
    """For the latest 250 forecasts and the worst, which are the last such if several tie."""
    hits, size = record.tests.violations, min(BASEL_PERIODS, record.count)
    counts = np.convolve(hits, np.ones(size, int), "valid")
    firsts = np.array([len(counts) - 1, len(counts) - 1 - counts[::-1].argmax()])
    dates = hits.index.to_flat_index()
    spans = {"span": ["latest", "worst"], "first": dates[firsts], "last": dates[firsts + size - 1]}
    table = pd.DataFrame({**spans, "periods": size, "violations": counts[firsts]})
    return with_zones(table, record.tests.tail)


def traffic_light_text(record: BacktestSummary) -> str:
    zones = [
        f"{x.zone} over the {x.span} {x.periods} periods, to {label_text(x.last)} "
        f"({x.violations} violation{'s' * (x.violations != 1)})"
        for x in traffic_lights(record).itertuples()
    ]
    return f"Basel traffic light for the {confidence(record.tests.tail)} VaR: {'; '.join(zones)}."


def exceptions(record: BacktestSummary) -> pd.DataFrame:
    """Each loss beyond its value at risk, oldest first."""
    tests, hits = record.tests, record.tests.violations.to_numpy()
    table = pd.DataFrame({"loss": -tests.returns, "var": tests.var, "es": record.es})[hits]
    table = table.set_axis(table.index.to_flat_index().rename("date")).reset_index()
    return table.assign(loss_over_var=table.loss / table["var"])


def tests_of(record: BacktestSummary) -> pd.DataFrame:
    table = record.tests.tests.loc[list(HYPOTHESES), ["statistic", "p_value"]]
    table.insert(0, "hypothesis", list(HYPOTHESES.values()))
    return table.rename_axis("test").reset_index()


def _stacked(
    records: Sequence[BacktestSummary], table_of: Callable[[BacktestSummary], pd.DataFrame]
) -> pd.DataFrame:
    tables = {(x.tests.tail, x.horizon): table_of(x) for x in records}
    return pd.concat(tables, names=["tail", "horizon"]).droplevel(-1).reset_index()


def validation_tables(records: Sequence[BacktestSummary]) -> dict[str, pd.DataFrame]:
    """By their sheets' names. The traffic light is for one period's forecasts."""
    daily = [record for record in records if record.horizon == 1]
    parts = (
        ("Traffic light", daily, traffic_lights),
        ("Exceptions", records, exceptions),
        ("Tests", records, tests_of),
    )
    return {name: _stacked(own, table_of) for name, own, table_of in parts if own}
