"""The manual's short tables, each drawn from a stored one. Run this file to bring them up to date.

A page marks a table's place with `<!-- name -->` and `<!-- /name -->`.
"""

from pathlib import Path

import numpy as np
import pandas as pd

DOCS = Path(__file__).resolve().parents[1] / "docs"
TABLES = DOCS / "evidence" / "tables"


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.astype(str).to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def replace_section(page, name, text):
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, marker, rest = page.partition(opening)
    if not marker or closing not in rest:
        raise ValueError(f"The page has no pair of markers {opening}.")
    return f"{before}{opening}\n{text}\n{closing}{rest.partition(closing)[2]}"


def _stored(name, **options):
    return pd.read_csv(TABLES / f"{name}.csv", **options)


def _span(shares):
    return "\N{EN DASH}".join(dict.fromkeys(f"{x:.0%}" for x in (shares.min(), shares.max())))


def real_returns():
    table = _stored("real-returns").query(
        "Tail == 0.01 and Series in ('Reported half', '2008 alone')"
    )
    table["Pass Kupiec"] = table["Pass Kupiec"].astype(str) + "/" + table.Count.astype(str)
    table["Years"] = table.Series.map({"Reported half": "All", "2008 alone": "2008"})
    table["Loss over ES"] = table["Loss over ES"].map("{:.2f}".format)
    return table[["Years", "Forecast", "Exceeded", "Pass Kupiec", "Loss over ES"]]


def books():
    table = _stored("books").query("Forecast == 'history()' and not Books.str.contains('tuning')")
    return table[["Books", "Count", "Exceeded", "Long only", "Pass Kupiec"]]


def interval_coverage():
    table = _stored("interval-coverage").query("Model == 'GARCH' and row == 'beta1'")
    methods = {
        "intervals": "`intervals`",
        "asymptotic": "Standard errors",
        "bootstrap": "Bootstrap",
    }
    groups = table.assign(
        Innovations=np.where(table.Noise == "normal", "Normal", "Heavy-tailed"),
        Returns=np.where(table.n < 1000, "250", "1,000\N{EN DASH}2,500"),
        method=table.method.map(methods),
    ).groupby(["Innovations", "Returns", "method"], sort=False)
    cells = groups.coverage.agg(_span) + groups.width.median().map(" ({:.2f})".format)
    return cells.unstack(sort=False).reset_index()


def wrong_model():
    table = _stored("wrong-model").query("Quantity == 'volatility'").set_index("Truth")
    shown = table.filter(like="Coverage").map("{:.0%}".format)
    shown.columns = ["Without the test", "`intervals`", "`assess`"]
    shown.insert(2, "Width ratio", table["Ratio of median widths"].map("{:.1f}".format))
    return shown.reset_index()


def region_coverage():
    table = _stored("region-coverage").rename(columns={"ellipsoid": "Asymptotic ellipsoid"})
    methods = ["Asymptotic ellipsoid", "ScoPe", "robust ScoPe", "LR"]
    return table.groupby("n")[methods].agg(_span).rename_axis("Returns").reset_index()


def restriction_tests():
    table = _stored("restriction-tests").query("Innovations != 'normal'")
    table = table[~table.Method.str.contains("true")]
    power = table.pivot_table("Power", "Method", "n", aggfunc=_span, sort=False)
    power = power.add_prefix("Power, n=")
    power.insert(0, "Size", table.groupby("Method").Size.agg(_span))
    return power.reset_index()


def real_speed():
    table = _stored("real-speed").query("Work.str.contains('arch|real returns')")
    table = table.assign(
        Work=table.Work.str.replace(r"^[\d,]+ |, against.*", "", regex=True),
        cell=[f"{x:.0f}" if x >= 10 else f"{x:.2g}" for x in table["Times as fast"]],
    )
    table.loc[table["Times as fast"] < table.Target, "cell"] += "\\*"
    table["Work"] = table.Work.str[0].str.upper() + table.Work.str[1:]
    wide = table.pivot_table("cell", "Work", "JAX", aggfunc="first", sort=False)
    return wide.add_prefix("JAX ").reset_index()


def command_speed():
    return _stored("command-speed").query("Command.str.startswith('jaxgarch')").iloc[:, :3]


def gpu_speed():
    table = _stored("gpu-speed", dtype=str)
    table = table[~table.Job.str.contains("tiles|16,384|1,024 oil")]
    return table[["Job", "GPU, s", "Times 2 cores", "Times all cores"]]


SUMMARIES = {
    "evidence/risk.md": (real_returns, books),
    "evidence/coverage.md": (interval_coverage, wrong_model, region_coverage, restriction_tests),
    "evidence/speed.md": (real_speed, command_speed),
    "gpu.md": (gpu_speed,),
}


def up_to_date(page):
    """The page's text, with each summary as the stored tables give it."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for summary in SUMMARIES[page]:
        text = replace_section(text, summary.__name__, markdown(summary()))
    return text


def refresh():
    for page in SUMMARIES:
        (DOCS / page).write_text(up_to_date(page), encoding="utf-8")


if __name__ == "__main__":
    refresh()
