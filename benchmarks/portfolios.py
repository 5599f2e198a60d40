"""Measures the portfolio methods on simulated and real panels."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxgarch as jg
from benchmarks.common import REFERENCE_DATA, Run, in_processes
from benchmarks.panels import dcc_panel, factor_correlation, summed_ahead
from jaxgarch.engine.context import running
from jaxgarch.inference.bootstrap.of_panel import replicates_of
from jaxgarch.risk.portfolio import PortfolioPredictive
from jaxgarch.risk.tails import RiskQuery

LEVEL, TAIL, REPLICATES, NU = 0.9, 0.01, 99, 6
# The intervals' form was chosen on the seeds below this one.
FIRST_SEED = 10_000
USUAL, LARGE = {"a": 0.03, "b": 0.95}, {"a": 0.015, "b": 0.96}
CELLS = (
    # Label, assets, days, truth, fit_dcc's options, trials.
    ("DCC", 2, 1000, USUAL, {}, 200),
    ("DCC", 5, 1000, USUAL, {}, 200),
    ("DCC", 5, 250, USUAL, {}, 100),
    ("DCC, constant in truth", 3, 1000, {"a": 0.0, "b": 0.0}, {}, 100),
    (
        "Asymmetric, t",
        5,
        1000,
        {"a": 0.02, "b": 0.93, "g": 0.04},
        {"correlation": "adcc", "dist": "t"},
        100,
    ),
    ("DCC, full", 20, 750, LARGE, {}, 100),
    ("DCC, composite", 50, 750, LARGE, {}, 60),
)


def true_risk(covariance):
    """Of equal weights."""
    law, volatility = stats.t(NU, scale=np.sqrt(1 - 2 / NU)), np.sqrt(covariance.mean())
    quantile = law.ppf(TAIL)
    return {
        "volatility": volatility,
        "var": -volatility * quantile,
        "es": -volatility * law.expect(ub=quantile, conditional=True),
    }


def _intervals_from(refits, fit, historical):
    """The table of `jg.intervals`, without making its refits again."""
    query = RiskQuery("historical" if historical else "analytic", tail=TAIL)
    known, seed = replicates_of(refits, fit)
    with running({"threads": 1}):
        return PortfolioPredictive(fit, None).losses(query).intervals(LEVEL, seed, known)[0]


def _interval_trial(assets, days, truth, options, seed):
    drawn = dcc_panel(assets, days, **truth, nu=NU, seed=seed)
    fit = jg.fit_dcc(drawn.returns, **options, threads=1)
    refits = jg.bootstrap(fit, replicates=REPLICATES, seed=seed, threads=1)
    table = refits.intervals(LEVEL).assign(
        estimate=fit.params, truth=pd.Series({**truth, "nu": NU})
    )
    plain = refits.intervals(LEVEL, "percentile")
    table["percentile"] = (plain.lower <= table.truth) & (table.truth <= plain.upper)
    columns = ["lower", "upper", "estimate", "truth"]
    for historical in (True, False) if "dist" in options else (True,):
        found = _intervals_from(refits, fit, historical)
        for name, risk in true_risk(drawn.covariance).items():
            if historical or name != "volatility":
                row = name if historical else f"{name}, analytic"
                table.loc[row, columns] = [*found.loc[name, columns[:3]] / risk, 1.0]
    return table.rename_axis("Quantity").assign(failed=refits.failed + (not fit.converged))


def _interval_row(rows):
    width, errors = rows.upper - rows.lower, rows.estimate - rows.truth
    spread = np.ptp(errors.quantile([(1 - LEVEL) / 2, (1 + LEVEL) / 2]).to_numpy())
    plain = rows.percentile.astype(float).mean()
    return {
        "Covered": f"{((rows.lower <= rows.truth) & (rows.truth <= rows.upper)).mean():.2f}",
        "Median width": "open" if np.isinf(width.median()) else f"{width.median():.2g}",
        "Estimate's spread": f"{spread:.2g}",
        "Median error": f"{errors.median():+.2g}",
        "Percentile covered": "" if np.isnan(plain) else f"{plain:.2f}",
    }


def coverage(run):
    rows = []
    for label, assets, days, truth, options, trials in CELLS[: 1 if run.quick else None]:
        seeds = range(FIRST_SEED, FIRST_SEED + run.count(trials, 2))
        tables = list(
            in_processes(run, _interval_trial, [(assets, days, truth, options, s) for s in seeds])
        )
        failed = sum(table.failed.iloc[0] for table in tables)
        cell = f"{label}; {assets} assets, {days:,} days, {len(seeds)} panels"
        for name, found in pd.concat(tables).groupby(level=0, sort=False):
            rows.append({"Setting": cell, "Quantity": name, **_interval_row(found)})
            rows[-1]["Failed fits"] = failed
    run.table("dcc-coverage", rows)


def _horizon_trial(assets, days, seed):
    drawn = dcc_panel(assets, days, **USUAL, nu=NU, seed=seed)
    fit = jg.fit_dcc(drawn.returns, threads=1)
    refits = jg.bootstrap(fit, replicates=REPLICATES, seed=seed, threads=1)
    risk = jg.value_at_risk(fit, horizon=10, uncertainty=refits, level=LEVEL, seed=seed, threads=1)
    totals = summed_ahead(drawn, 10, 200_000, **USUAL, nu=NU, seed=seed).mean(axis=1)
    worst = -np.sort(totals)[: round(TAIL * len(totals))]
    table = risk.to_frame().div([worst[-1], worst.mean()], axis=0)
    return table.rename(columns={"loss": "estimate"}).assign(truth=1.0, percentile=np.nan)


def horizon(run):
    seeds = range(FIRST_SEED, FIRST_SEED + run.count(100, 1))
    tables = pd.concat(in_processes(run, _horizon_trial, [(3, 1000, seed) for seed in seeds]))
    rows = [{"Quantity": k, **_interval_row(x)} for k, x in tables.groupby(level=0, sort=False)]
    run.table("dcc-coverage-ten-days", pd.DataFrame(rows).drop(columns="Percentile covered"))


def _skewed_volatility(assets, days, seed):
    """Constant correlation, under GJR margins that the fitted GARCH lacks."""
    random = np.random.default_rng(seed)
    noise = stats.multivariate_t(shape=factor_correlation(assets, random) * 0.6, df=5)
    returns, variance = noise.rvs(days, random), np.ones(assets)
    for day in returns:
        day *= np.sqrt(variance)
        variance = 0.04 + 0.16 * np.minimum(day, 0) ** 2 + 0.88 * variance
    return returns


def _one_break(assets, days, seed):
    halves = [
        dcc_panel(
            assets,
            days // 2,
            0,
            0,
            nu=5,
            seed=2 * seed + k,
            target=rho + (1 - rho) * np.eye(assets),
        )
        for k, rho in enumerate((0.3, 0.5))
    ]
    return np.concatenate([half.returns for half in halves])


PROCESSES = {
    "Constant, normal": lambda n, days, seed: dcc_panel(n, days, 0, 0, seed=seed).returns,
    "Constant, t with 5 degrees": lambda n, days, seed: (
        dcc_panel(n, days, 0, 0, nu=5, seed=seed).returns
    ),
    "Constant, t, GJR margins fitted as GARCH": _skewed_volatility,
    "a = 0.01, b = 0.97, t": lambda n, days, seed: (
        dcc_panel(n, days, 0.01, 0.97, nu=5, seed=seed).returns
    ),
    "a = 0.03, b = 0.95, t": lambda n, days, seed: (
        dcc_panel(n, days, 0.03, 0.95, nu=5, seed=seed).returns
    ),
    "0.3, and 0.5 from halfway, t": _one_break,
}
SHAPES = ((2, 250), (2, 1000), (5, 1000), (30, 1000))


def _rejects(process, assets, days, seed):
    fit = jg.fit_dcc(PROCESSES[process](assets, days, seed), correlation="ccc", threads=1)
    return jg.constant_correlation_test(fit, m=100, seed=seed, threads=1).p_value <= 0.05


def constancy(run):
    calls = [
        (process, *shape, seed)
        for process in PROCESSES
        for shape in SHAPES[: 1 if run.quick else None]
        for seed in range(run.count(1000 if process.startswith("Constant") else 200, 1))
    ]
    found = pd.DataFrame(calls, columns=["Correlations", "assets", "days", "seed"])
    found["rejects"] = list(in_processes(run, _rejects, calls))
    table = found.pivot_table("rejects", "Correlations", ["assets", "days"], sort=False)
    table.columns = [f"{assets} assets, {days:,} days" for assets, days in table]
    run.table("constant-correlation-test", table.map("{:.3f}".format).reset_index())


ESTIMATORS = {
    "Composite, shrunk (the default)": {},
    "Composite, not shrunk": {"shrink": False},
    "Full, not shrunk": {"method": "full", "shrink": False},
}


def _recovered(assets, days, estimator, seed):
    drawn = dcc_panel(assets, days, 0.02, 0.96, seed=seed)
    fit = jg.fit_dcc(drawn.returns, **ESTIMATORS[estimator], threads=1)
    weights = fit.min_variance_weights().to_numpy()
    least = 1 / np.linalg.solve(drawn.covariance, np.ones(assets)).sum()
    return *(fit.params - [0.02, 0.96]), weights @ drawn.covariance @ weights / least


def recovery(run):
    rows, shape = [], (3, 300) if run.quick else (200, 1500)
    for estimator, options in ESTIMATORS.items():
        seeds = range(run.count(2 if "method" in options else 20, 1))
        a, b, excess = np.transpose(
            list(in_processes(run, _recovered, [(*shape, estimator, s) for s in seeds]))
        )
        rows.append(
            {
                "Estimator": estimator,
                "Panels": len(seeds),
                "Error in a": f"{a.min():+.4f} to {a.max():+.4f}",
                "Error in b": f"{b.min():+.4f} to {b.max():+.4f}",
                "Variance over the least": f"{excess.mean():.3f}",
            }
        )
    run.table("dcc-recovery", rows)


def _real_panels():
    dow = jg.read_panel(REFERENCE_DATA / "dji30ret.csv")
    currencies = ["USD", "JPY", "GBP", "SEK", "NOK", "AUD", "CAD", "PLN"]
    return {
        "2 Dow stocks (CVX, XOM)": dow[["CVX", "XOM"]],
        "30 Dow stocks": dow,
        "8 euro exchange rates": jg.read_panel(
            REFERENCE_DATA / "wild" / "ecb_eurofxref_hist.csv", columns=currencies
        ),
    }


def _ends_over_seeds(tables, name, scale):
    ends = np.array([table.loc[name, ["lower", "upper"]] for table in tables], float) * scale
    moved = np.ptp(ends, axis=0).max() / np.diff(ends).mean()
    return f"{scale * tables[0].estimate[name]:.3g} ({ends[0, 0]:.3g} to {ends[0, 1]:.3g})", moved


def real(run):
    rows = []
    for label, panel in list(_real_panels().items())[: run.count(3, 1)]:
        fit, row, moves = jg.fit_dcc(panel), {"Panel": f"{label}, {len(panel):,} days"}, []
        tables = [
            jg.intervals(fit, replicates=run.count(199, 39), seed=seed).to_frame()
            for seed in range(run.count(4, 1))
        ]
        for name, title, scale in (("a", "a", 1), ("b", "b", 1), ("var", "VaR, %", 100)):
            row[title], moved = _ends_over_seeds(tables, name, scale)
            moves.append(moved)
        row["Seeds move an end by"] = f"{max(moves):.2f}"
        for method in ("historical", "analytic"):
            step = 500 if run.quick else 20
            tests = jg.backtest(jg.rolling(fit, window=750, step=step, method=method))
            row[f"Violations, {method}"] = f"{tests.violations.mean():.1%}"
        rows.append(row)
    run.table("dcc-real-panels", rows)


def real_horizon(run):
    rows = []
    for label, panel in _real_panels().items():
        if run.quick or panel.shape[1] > 10:
            continue
        fit = jg.fit_dcc(panel)
        how = {"horizon": 10, "method": "historical"}
        risk = jg.value_at_risk(fit, **how, uncertainty="bootstrap")
        ends = "{:.1f} to {:.1f}".format(*100 * np.array(risk.var_interval))
        forecasts = jg.rolling(fit, window=750, step=20, **how).forecasts
        rows.append(
            {
                "Panel": label,
                "VaR, %": f"{100 * risk.var:.1f} ({ends})",
                "Forecasts": len(forecasts),
                "Violations": f"{(forecasts['return'] < -forecasts['var']).mean():.1%}",
            }
        )
    run.table("dcc-real-panels-ten-days", rows)


def _forecast_losses(name, method, end, step):
    """On the days after `end`: the Gaussian loss of the whole matrix, and of some portfolios."""
    panel, window = _real_panels()[name], 750
    fit = jg.fit_dcc(panel[end - window : end], method=method)
    later = panel[end - window : end + step]
    margins = [fit.margins[x].update(later[x][window:]) for x in panel]
    z, scale = (
        np.column_stack([getattr(x, k) for x in margins]) for k in ("residuals", "volatility")
    )
    random, (a, b), assets = np.random.default_rng(0), fit.params, panel.shape[1]
    books = random.exponential(size=(2, 100, assets)) * (random.random((2, 100, assets)) < 0.5)
    books = (books + np.eye(assets)[random.integers(assets, size=100)]) * np.stack(
        [np.ones((100, assets)), random.choice([-1, 1], (100, assets))]
    )
    q, rows = (target := fit.target.to_numpy()), []
    for t, (now, sizes) in enumerate(zip(z, scale, strict=True)):
        if t >= window:
            matrix, shock = q * np.outer(*[sizes / np.sqrt(q.diagonal())] * 2), now * sizes
            variances, least = (
                ((books @ matrix) * books).sum(axis=2),
                np.linalg.solve(matrix, np.ones(assets)),
            )
            whole = np.linalg.slogdet(matrix)[1] + shock @ np.linalg.solve(matrix, shock)
            own = (np.log(variances) + (books @ shock) ** 2 / variances).mean(axis=1)
            rows.append([a, whole / assets, *own, (least @ shock / least.sum()) ** 2])
        q = (1 - a - b) * target + a * np.outer(now, now) + b * q
    return np.array(rows)


def likelihoods(run):
    rows, step = [], 50
    for name, panel in list(_real_panels().items())[1 + run.quick :]:
        ends = range(750, 751 if run.quick else len(panel) - 1, step)
        full, composite = (
            np.vstack(list(in_processes(run, _forecast_losses, [(name, x, k, step) for k in ends])))
            for x in ("full", "composite")
        )
        gaps = 100 * (composite - full)[:, 1:4]
        blocks = gaps[: len(gaps) // step * step].reshape(-1, step, 3).mean(axis=1)
        errors = blocks.std(axis=0) / np.sqrt(len(blocks))
        cells = [f"{x:+.1f} ({e:.1f})" for x, e in zip(gaps.mean(axis=0), errors, strict=True)]
        rows.append(
            {
                "Panel": name,
                "a, full and composite": f"{full[:, 0].mean():.3f}, {composite[:, 0].mean():.3f}",
                **dict(
                    zip(
                        ("Whole matrix (s.e.)", "Long only (s.e.)", "Long and short (s.e.)"),
                        cells,
                        strict=True,
                    )
                ),
                "Minimum variance": f"{composite[:, 4].mean() / full[:, 4].mean():.3f}",
            }
        )
    run.table("dcc-likelihoods", rows)


def figure(run):
    import matplotlib.pyplot as plt

    fit = jg.fit_dcc(jg.example_panel())
    drawn, (left, right) = plt.subplots(
        1, 2, figsize=(11.5, 4), width_ratios=(3, 2), layout="constrained"
    )
    fit.plot([("bank", "insurer"), ("bank", "miner"), ("bank", "bond")], left)
    fit.plot_heatmap(ax=right)
    run.figure("portfolio", drawn)


if __name__ == "__main__":
    Run(__doc__).parts(
        recovery, constancy, coverage, horizon, real, real_horizon, likelihoods, figure
    )
