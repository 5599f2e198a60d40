"""Plain loops written from the papers, and helpers that the tests share."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import jaxgarch as jg

B_PARAMS = {"omega": 0.05, "alpha1": 0.1, "beta1": 0.85}
ZERO_MEAN = jg.Model(mean="zero")
KNOWN_START = jg.Model(mean="zero", init=1.0)


def exhaustive(*values):
    """A case of a slow test that CI leaves to `scripts/test --slow`."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.exhaustive])


def garch_variances(shocks, omega, alphas, betas, past_square, past_variance):
    squares, variances = [past_square] * len(alphas), [past_variance] * len(betas)
    found = []
    for shock in shocks:
        found.append(omega + np.dot(alphas, squares) + np.dot(betas, variances))
        squares = [shock**2, *squares][: len(alphas)]
        variances = [found[-1], *variances][: len(betas)]
    return np.array(found)


def scope_statistic(noise, omega, alphas, betas, presample, hold):
    """Csáji's ||B||^2: build the trajectory, then differentiate the filter with it held fixed."""
    squares, variances = [presample] * len(alphas), [presample] * len(betas)
    gradients, score = [0.0] * len(betas), 0.0
    for t, z in enumerate(noise):
        variance = omega + np.dot(alphas, squares) + np.dot(betas, variances)
        gradient = np.array([presample, *squares, *variances])
        gradient = gradient + sum(beta * past for beta, past in zip(betas, gradients, strict=True))
        score = score + (t >= hold) * (1 - z**2) / variance * gradient
        squares = [variance * z**2, *squares][: len(alphas)]
        variances = [variance, *variances][: len(betas)]
        gradients = [gradient, *gradients][: len(betas)]
    return score @ score


def scope_rank(shocks, omega, alphas, betas, presample, permutations, standardize, hold=0):
    noise = shocks / np.sqrt(garch_variances(shocks, omega, alphas, betas, presample, presample))
    if standardize:
        noise = (noise - noise[hold:].mean()) / noise[hold:].std()
    own, *others = (
        scope_statistic(noise[order], omega, alphas, betas, presample, hold)
        for order in (np.arange(len(noise)), *permutations)
    )
    return 1 + sum(own > other for other in others)


def central_differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array(
        [(function(point + move) - function(point - move)) / (2 * step) for move in moves]
    )


def assert_rate(observed, expected, trials, errors=3.5):
    """A seeded rate lies within `errors` Monte Carlo standard errors of its expectation."""
    assert abs(observed - expected) <= errors * np.sqrt(expected * (1 - expected) / trials)


def assert_uniform(ranks, m):
    assert stats.chisquare(np.bincount(ranks, minlength=m + 1)[1:]).pvalue > 1e-3


def metric(table, name, method=None, parameter=""):
    rows = table[(table.metric == name) & (table.parameter == parameter)]
    return rows.value.item() if method is None else rows[rows.method == method].value.item()


def run_python(code, *args, **options):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, args)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
