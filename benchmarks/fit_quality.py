"""How often fits converge, and how often `arch` finds a better point under our likelihood."""

from functools import partial

import numpy as np

import jaxgarch as jg
from benchmarks import peers
from benchmarks.cases import SHAPES, beaten_share
from benchmarks.common import TRUTH, Run


def one_year_windows():
    from arch.data import nasdaq, sp500, wti

    closes = (sp500.load()["Adj Close"], nasdaq.load()["Adj Close"], wti.load().iloc[:, 0].dropna())
    return np.vstack(
        [
            np.lib.stride_tricks.sliding_window_view(100 * np.diff(np.log(x)), 252)[::42]
            for x in closes
        ]
    )


def quality(run):
    rows = []
    with peers.on_all_cores() as spread:
        for dist in SHAPES if run.options.dists is None else run.options.dists.split(","):
            model, count = jg.Model(dist=dist), run.count(2000, 4)
            sets = {
                f"simulated, n = {n}": jg.simulate(
                    model, {**TRUTH, **SHAPES[dist]}, n, paths=count, seed=11
                ).T
                for n in (120, 1000)
            }
            sets["real one-year windows"] = one_year_windows()[: 4 if run.quick else None]
            for name, series in sets.items():
                fits = jg.fit_many(series.T, model)
                beaten = beaten_share(
                    model,
                    series,
                    spread(partial(peers.arch_params, dist=dist), series),
                    fits.loglik,
                )
                rows.append(
                    {
                        "Distribution": dist,
                        "Series": name,
                        "Count": len(series),
                        "Converged": f"{fits.converged.mean():.2%}",
                        "arch better by 0.01": f"{beaten:.2%}",
                    }
                )
    run.table("maxima-against-arch", rows)


if __name__ == "__main__":
    Run(__doc__, dists=None).parts(quality)
