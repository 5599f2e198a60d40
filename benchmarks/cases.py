"""The timed cases. Each yields rows, and runs in a process of its own so that its peak memory is.

A row is (work, our seconds, peer, its seconds, target ratio, first call's seconds). Results are
checked against the peer's before they are timed.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import jaxgarch as jg
from benchmarks import peers
from benchmarks.common import CORES, TRUTH, fastest, timed

SHAPES = {"normal": {}, "t": {"nu": 7.0}, "skewt": {"nu": 7.0, "skew": -0.2}}


def _series(n, paths=1, dist="t", seed=0):
    return jg.simulate(jg.Model(dist=dist), {**TRUTH, **SHAPES[dist]}, n, paths=paths, seed=seed)


def scope_work(n=1000, m=100, count=16384, returns=None):
    random = np.random.default_rng(0)
    noise = random.standard_t(6, n) * np.sqrt(4 / 6)
    returns = noise if returns is None else returns
    orders = np.array([np.arange(n), *(random.permutation(n) for _ in range(m - 1))])
    points = random.dirichlet([1, 1, 1], count)
    ours = partial(
        jg.scope,
        returns,
        jg.Model(mean="zero", init=1.0),
        points=points,
        permutations=orders[1:],
        standardize=False,
    )
    return ours, (returns, orders, points)


def scope(quick):
    ours, work = scope_work(count=256 if quick else 16384)
    yardstick, region = peers.c_ranks(*work), ours()
    assert np.array_equal(region.ranks, yardstick())
    assert np.array_equal(ours(ranks=False).inside, region.inside)
    first_robust = timed(partial(ours, statistic="robust"))[0]
    c, full, members, robust = fastest(
        [yardstick, ours, partial(ours, ranks=False), partial(ours, statistic="robust")],
        1 if quick else 5,
    )
    yield (
        f"ScoPe membership ({region.relative_area:.0%} of points inside)",
        members,
        "C, full field",
        c,
        None,
        None,
    )
    yield (
        "ScoPe rank field, robust statistic",
        robust,
        "our score statistic",
        full,
        0.6,
        first_robust,
    )


def scope_unfused(quick):
    os.environ["JAXGARCH_KERNELS"] = "plain"
    ours, work = scope_work(count=256 if quick else 4096)
    yardstick, (first, region) = peers.c_ranks(*work), timed(ours)
    assert np.array_equal(region.ranks, yardstick())
    c, full = fastest([yardstick, ours])
    yield "ScoPe rank field, fused loops off", full, "C", c, None, first


def scope_scaling(quick):
    base = {"n": 1000, "m": 100, "count": 64 if quick else 2048}
    small = scope_work(**base)[0]
    small()
    for name in base:
        large = scope_work(**{**base, name: 10 * base[name]})[0]
        large()
        one, ten = fastest([small, large], 2)
        yield (
            f"ScoPe with ten times the {name.replace('count', 'points')}",
            ten,
            "ten base runs",
            10 * one,
            None,
            None,
        )


def robust_scaling(quick):
    def scan(n):
        points = np.random.default_rng(0).dirichlet([1, 1, 8], 64 if quick else 2048)
        returns, model = _series(n)[:, 0], jg.Model(mean="zero")
        return partial(jg.scope, returns, model, points=points, statistic="robust")

    short, long = scan(250 if quick else 2500), scan(2500 if quick else 25_000)
    one, ten = fastest([short, long], 2)
    yield (
        "The robust statistic at n = 25,000",
        ten,
        "our ten runs at 2,500",
        10 * one,
        10 / 13,
        None,
    )


def in_a_program(quick):
    import jax

    from jaxgarch import core

    panel = _series(250 if quick else 2500, 16 if quick else 512, "normal")
    points, model = np.random.default_rng(0).dirichlet([1, 1, 8], 512), jg.Model(mean="zero")
    jax.config.update("jax_enable_x64", True)
    fit = jax.jit(jax.vmap(partial(core.fit, jg.Model())))
    rank = jax.jit(jax.vmap(partial(core.scope_rank, model), (0, None, None)))
    rows, key = jax.numpy.asarray(panel.T), jax.random.key(0)
    contests = {
        ("jit(vmap(core.fit)), 512 series of 2,500", "our fit_many"): (
            lambda: np.asarray(fit(rows).loglik),
            lambda: jg.fit_many(panel).loglik,
        ),
        ("jit(vmap(core.scope_rank)), 512 points, n = 2500", "our scope"): (
            lambda: np.asarray(rank(points, rows[0], key)),
            lambda: jg.scope(panel[:, 0], model, points=points).ranks,
        ),
    }
    for (work, peer), (inside, labelled) in contests.items():
        first, found = timed(inside)
        assert np.allclose(found, labelled(), rtol=0, atol=1e-6)
        mine, theirs = fastest([inside, labelled], 10)
        yield work, mine, peer, theirs, 0.5, first


def scope_million(quick):
    ours = scope_work(count=2000 if quick else 1_000_000)[0]
    yield "ScoPe on a million points, compilation included", timed(ours)[0], None, None, None, None


def beaten_share(model, rows, theirs, ours):
    """The share of series on which the peer's estimate beats ours, under our likelihood."""
    gains = []
    for row, point, loglik in zip(rows, theirs, ours, strict=False):
        try:
            gains.append(jg.evaluate(row, model, point).loglik - loglik)
        except jg.InputError:
            gains.append(0.0)
    return np.mean(np.array(gains) > 0.01)


def _against(spread, peer, rows, ours, scale):
    """Our time and the peer's, which is scaled up from `rows`."""
    spread(peer, rows[: 2 * CORES])
    mine, theirs = fastest([ours, partial(spread, peer, rows)], 2)
    return mine, theirs * scale


def fit_many(quick):
    count, sampled = (64, 4) if quick else (2048, 32)
    with peers.on_all_cores() as spread:
        for dist in ("normal",) if quick else SHAPES:
            for k, n in enumerate((120,) if quick else (120, 1000, 2500)):
                panel = _series(n, count, dist)
                rows = panel.T[:sampled]
                contests = (
                    ("arch", "constant", partial(peers.arch_params, dist=dist), 30),
                    ("scivol", "zero", partial(peers.scivol_params, dist=dist), 4),
                )
                for name, mean, peer, target in contests[: 1 if quick else 2]:
                    model = jg.Model(mean=mean, dist=dist, stationary=True)
                    ours = partial(jg.fit_many, panel, model)
                    first, fits = timed(ours)
                    assert fits.converged.mean() > 0.995
                    assert beaten_share(model, rows, spread(peer, rows), fits.loglik) < 0.1
                    mine, theirs = _against(spread, peer, rows, ours, count / sampled)
                    yield (
                        f"2,048 fits, {dist}, n = {n}, {mean} mean",
                        mine,
                        name,
                        theirs,
                        target,
                        None if k else first,
                    )


def fit_scaling(quick):
    base = {"n": 250 if quick else 2500, "paths": 16 if quick else 2048}
    small = partial(jg.fit_many, _series(**base, dist="normal"))
    small()
    for name, label in (("n", "n"), ("paths", "series")):
        panel = _series(**{**base, name: 10 * base[name]}, dist="normal")
        large = partial(jg.fit_many, panel)
        assert large().converged.mean() > 0.995
        one, ten = fastest([small, large], 2)
        work = f"Fits with ten times the {label} ({panel.nbytes / 2**20:.0f} MB of returns)"
        yield work, ten, "ten base runs", 10 * one, None, None
        del panel, large


def long_memory(quick):
    count, sampled = (64, 4) if quick else (1024, 24)
    cases = (
        (jg.HARCH(), [0, 0.15, 0.1, 0.3, 0.45], {"vol": "HARCH", "p": [1, 5, 22]}, 20),
        (jg.FIGARCH(), [0, 0.03, 0.2, 0.45, 0.55], {"vol": "FIGARCH"}, 10),
    )
    with peers.on_all_cores() as spread:
        for family, truth, spec, target in cases[: 1 if quick else 2]:
            model, peer = jg.Model(family, init="backcast"), partial(peers.arch_params, **spec)
            panel = jg.simulate(model, truth, 1000, paths=count)
            rows, ours = panel.T[:sampled], partial(jg.fit_many, panel, model)
            first, fits = timed(ours)
            assert beaten_share(model, rows, spread(peer, rows), fits.loglik) == 0
            mine, theirs = _against(spread, peer, rows, ours, count / sampled)
            yield f"1,024 fits, {family.label}, n = 1000", mine, "arch", theirs, target, first


def long_memory_scaling(quick):
    model, truth, count = jg.Model(jg.FIGARCH()), [0, 0.03, 0.2, 0.45, 0.55], 64 if quick else 1024
    short, long = (jg.simulate(model, truth, n, paths=count) for n in (1000, 10_000))
    one, ten = fastest([partial(jg.fit_many, x, model) for x in (short, long)], 2)
    work = f"1,024 FIGARCH fits at n = 10,000 ({long.nbytes / 2**20:.0f} MB of returns)"
    yield work, ten, "our ten runs at 1,000", 10 * one, None, None


def _beside_our_own(quick, yardstick, called, contenders, most):
    """Each model is fitted to its own series, and may take `most` times the yardstick's time."""

    def work(model, truth):
        return partial(
            jg.fit_many, jg.simulate(model, truth, 1000, paths=64 if quick else 1024), model
        )

    (usual := work(*yardstick))()
    for label, (model, truth) in list(contenders.items())[: 1 if quick else None]:
        first, fits = timed(ours := work(model, truth))
        assert fits.converged.mean() > 0.995
        mine, theirs = fastest([ours, usual], 5)
        yield f"1,024 fits, {label}, n = 1000", mine, f"our {called}", theirs, 1 / most, first


def short_memory(quick):
    contenders = {
        "NAGARCH(1,1)": (jg.Model(jg.NAGARCH()), [0, 0.03, 0.07, 0.7, 0.865]),
        "component GARCH": (jg.Model(jg.Component()), [0, 0.01, 0.1, 0.6, 0.99, 0.04]),
    }
    return _beside_our_own(
        quick, (jg.Model(jg.GJR()), [0, 0.05, 0.04, 0.12, 0.85]), "GJR", contenders, 2
    )


def laws(quick):
    shapes = {
        "skewt": (7, -0.2),
        "sstd": (7, 0.8),
        "sged": (1.4, 0.8),
        "jsu": (2, -0.5),
        "nig": (2, -0.2),
    }
    each = {name: (jg.Model(dist=name), [*TRUTH.values(), *x]) for name, x in shapes.items()}
    return _beside_our_own(quick, each.pop("skewt"), "skewt", each, 3)


def one_fit(quick):
    returns = _series(2500)[:, 0]
    ours = partial(jg.fit, returns)
    theirs = partial(peers.arch_params, [returns])
    first, fit = timed(ours)
    assert np.allclose(fit.params, theirs()[0], atol=0.01)
    mine, arch = fastest([ours, theirs], 15)
    yield "One warm fit, n = 2500", mine, "arch", arch, 3, first
    if (seconds := peers.fgarch_seconds(returns)) is not None:
        yield "One warm fit, n = 2500", mine, "fGarch", seconds, None, None


def long_fit(quick):
    returns = _series(10_000 if quick else 1_000_000)[:, 0].copy()
    ours = partial(jg.fit, returns, jg.Model(mean="zero"))
    theirs = partial(peers.scivol_params, [returns], "normal")
    first, fit = timed(ours)
    assert np.allclose(fit.params, theirs()[0], atol=0.01)
    mine, scivol = fastest([ours, theirs])
    yield "One warm fit, n = 1,000,000, zero mean", mine, "scivol", scivol, 1, first


def bootstrap(quick):
    fit, sampled = jg.fit(_series(2500)[:, 0]), 4 if quick else 48
    ours = partial(jg.bootstrap, fit, replicates=999)
    peer = partial(
        peers.arch_simulated,
        params=fit.params.to_numpy(),
        n=2500,
        residuals=fit.residuals.to_numpy(),
    )
    first, result = timed(ours)
    with peers.on_all_cores() as spread:
        assert np.allclose(
            spread(peer, np.arange(sampled)).mean(axis=0), result.params.mean(), atol=0.05
        )
        mine, theirs = _against(spread, peer, np.arange(sampled), ours, 999 / sampled)
    yield "Residual bootstrap, 999 replicates, n = 2500", mine, "arch", theirs, 15, first
    yield (
        "Residual bootstrap, 100,000 replicates, n = 2500",
        timed(partial(ours, replicates=2000 if quick else 100_000))[0],
        None,
        None,
        None,
        None,
    )


def million_fits(quick):
    trials, sampled = (2000, 4) if quick else (1_000_000, 96)
    ours = partial(jg.study, jg.Model(jg.GARCH(1, 0), mean="zero"), [1.0, 0.5], n=1000)
    peer = partial(peers.arch_simulated, params=np.array([1.0, 0.5]), n=1000, mean="Zero", q=0)
    first = timed(partial(ours, trials=64))[0]
    with peers.on_all_cores() as spread:
        tenth, theirs = _against(
            spread, peer, np.arange(sampled), partial(ours, trials=trials // 10), trials / sampled
        )
    mine, table = timed(partial(ours, trials=trials))
    assert table.query("metric == 'bias'").value.abs().max() < 0.02
    yield "A million ARCH(1) fits, n = 1000, simulated", mine, "arch", theirs, 30, first
    yield "A million ARCH(1) fits, for scaling", mine, "ten runs of 100,000", 10 * tenth, None, None


def lr_set(quick):
    from benchmarks.luger import MODEL, index_returns

    returns, model = 100 * index_returns("monthly"), MODEL
    ours = partial(jg.lr_region, returns, model, resolution=64 if quick else 512)
    mine, region = timed(ours)
    refits = region.details["refits"].sum()
    rows = jg.simulate(model, jg.fit(returns, model).params, 120, paths=32).T
    with peers.on_all_cores() as spread:
        theirs = _against(
            spread, partial(peers.arch_params, dist="skewt"), rows, lambda: None, refits / len(rows)
        )[1]
    yield (
        f"Monthly skewed-t LR set, {refits:,} refits, compilation included",
        mine,
        "arch",
        theirs,
        None,
        None,
    )


def reading(quick):
    count, times = 20_000 if quick else 1_000_000, {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in (count // 10, count):
            path = Path(folder) / f"{rows}.csv"
            close = 100 * np.exp(np.cumsum(_series(rows)[:, 0]) / 1000)
            table = pd.DataFrame(
                dict.fromkeys(("Open", "High", "Low", "Close"), close.round(4)),
                pd.date_range("2000", periods=rows, freq="min", name="Date"),
            )
            table.to_csv(path)
            ours = partial(jg.read_returns, path)
            theirs = partial(
                pd.read_csv, path, index_col=0, parse_dates=True, date_format="%Y-%m-%d %H:%M:%S"
            )
            assert np.allclose(ours(), np.diff(np.log(theirs().Close)))
            times[rows] = fastest([ours, theirs])
    yield "Read a million-row CSV", times[count][0], "pandas.read_csv", times[count][1], 0.5, None
    yield (
        "Read a million-row CSV, for scaling",
        times[count][0],
        "ten reads of 100,000 rows",
        10 * times[count // 10][0],
        None,
        None,
    )


def _process(folder, *words):
    # Without cached bytecode, both sides would mostly time Python's compiler.
    environment = {**os.environ, "JAXGARCH_CACHE": folder, "PYTHONDONTWRITEBYTECODE": ""}
    return partial(
        subprocess.run,
        [sys.executable, *words],
        env=environment,
        cwd=folder,
        check=True,
        capture_output=True,
    )


def whole_processes(quick):
    """Each command's first run and its best later one, and a script that prints an `arch` fit."""
    data = Path(jg.__file__).with_name("data") / "wti.csv"
    peer = (
        "import arch, numpy, pandas; y = "
        f"numpy.log(pandas.read_csv({str(data)!r}).WTI).diff().dropna(); "
        "print(arch.arch_model(100 * y).fit(disp='off').summary())"
    )
    script = "import jaxgarch as jg; print(jg.fit(jg.example_returns()).summary())"
    commands = {"A script that prints one fit": ["-c", script]}
    for name in () if quick else ("fit", "intervals", "risk", "report"):
        commands[f"jaxgarch {name}"] = ["-m", "jaxgarch", name, "--example"]
    for label, words in commands.items():
        with tempfile.TemporaryDirectory() as folder:
            ours = _process(folder, *words)
            first = timed(ours)[0]
            yield label, first, *fastest([ours, _process(folder, "-c", peer)], 1 if quick else 5)


def _growth(work, calls):
    """Two rows, whose peaks of memory show any growth between them."""
    for label in (work, f"{work}, once more"):
        yield label, timed(calls)[0], *[None] * 4


def repeated_calls(quick):
    panel = _series(600, 50)

    def calls(count):
        for k in range(count):
            fit = jg.fit(panel[k % 100 :, k % 50])
            jg.scope(fit.returns, points=fit.params, m=20)

    calls(50)
    yield from _growth("1,000 calls at 100 lengths", partial(calls, 20 if quick else 500))


def repeated_batches(quick):
    panel = _series(250 if quick else 2500, 128 if quick else 2048, "normal")

    def calls(count):
        for _ in range(count):
            jg.fit_many(panel)

    calls(2)
    yield from _growth("200 calls of 2,048 fits, n = 2500", partial(calls, 2 if quick else 200))


CASES = (
    scope,
    scope_unfused,
    scope_scaling,
    scope_million,
    fit_many,
    fit_scaling,
    long_memory,
    long_memory_scaling,
    short_memory,
    laws,
    in_a_program,
    one_fit,
    long_fit,
    bootstrap,
    million_fits,
    lr_set,
    reading,
    repeated_calls,
    repeated_batches,
)
ALSO_PINNED = (scope, fit_many, long_memory, bootstrap)
