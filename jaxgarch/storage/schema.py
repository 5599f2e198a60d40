"""The stored schema: the name of each record and of its fields, as files hold them.

The strings here are the file format. A class or an attribute may be renamed freely, by pointing its
entry at the new name. A change to the strings themselves needs a step in `migrations`.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

from jaxgarch.assessment.book.result import BookAssessment
from jaxgarch.assessment.book.stress import Stress
from jaxgarch.assessment.book.what_if import WhatIf
from jaxgarch.assessment.result import Assessment
from jaxgarch.diagnostics.constant_correlation import CorrelationTest
from jaxgarch.diagnostics.diagnose import Diagnostics
from jaxgarch.diagnostics.homoskedasticity import PermutationTest
from jaxgarch.diagnostics.news_impact import NewsImpact
from jaxgarch.diagnostics.specification import SpecificationTest
from jaxgarch.diagnostics.stationarity import Lyapunov
from jaxgarch.fitting.fit_many import Fits
from jaxgarch.fitting.fit_result import Fit
from jaxgarch.fitting.regimes import Regimes
from jaxgarch.fitting.select import PanelSelection, Selection
from jaxgarch.inference.aimed.result import Intervals
from jaxgarch.inference.bootstrap.of_panel import DCCBootstrap
from jaxgarch.inference.bootstrap.resampling import Resampling
from jaxgarch.inference.bootstrap.result import Bootstrap
from jaxgarch.inference.hypotheses.result import BreakTest, RestrictionTest
from jaxgarch.inference.lr.criterion import LRCriterion
from jaxgarch.inference.lr.point_test import LRTest
from jaxgarch.inference.regions.ellipsoid import Ellipse
from jaxgarch.inference.regions.region import Region
from jaxgarch.inference.scope.criterion import ScopeCriterion
from jaxgarch.inference.sps import SpsCriterion
from jaxgarch.interval_table.portfolio import PortfolioIntervals
from jaxgarch.models.arrays import ByEntry
from jaxgarch.models.laws import NIG, JohnsonSU, SteelGED, SteelT
from jaxgarch.models.laws.ged import GED
from jaxgarch.models.laws.simple import Laplace, Logistic, Normal
from jaxgarch.models.laws.student import SkewT, StudentT
from jaxgarch.models.linear_system import LinearSystem
from jaxgarch.models.mean import ARMA, HAR
from jaxgarch.models.model import Model
from jaxgarch.models.variance import FAMILIES, arguments_of, family_named
from jaxgarch.multivariate.result import DCCFit
from jaxgarch.multivariate.spec import DCCSpec
from jaxgarch.results.panel import PanelResults
from jaxgarch.risk.backtest import Backtest
from jaxgarch.risk.comparison import Comparison
from jaxgarch.risk.forecast import CovarianceForecast, Forecast
from jaxgarch.risk.panels import PanelForecast, PanelRisk
from jaxgarch.risk.rolling import PortfolioRolling, Rolling
from jaxgarch.risk.scenarios import PortfolioScenarios, Scenarios
from jaxgarch.risk.value_at_risk import PortfolioRisk, ValueAtRisk
from jaxgarch.series.sample import Sample


class Record(NamedTuple):
    """`attributes` maps each stored field to the attribute, and argument, that holds it."""

    name: str
    kind: type
    attributes: Mapping[str, str]
    own: bool = False

    def build(self, fields: Mapping[str, object]) -> object:
        return self.kind(**{self.attributes[name]: value for name, value in fields.items()})


def _record(name: str, kind: type, fields: str = "", /, **renamed: str) -> Record:
    return Record(name, kind, {field: renamed.get(field, field) for field in fields.split()})


_MODELS = (
    _record(
        "Model",
        Model,
        "variance mean dist init hold_back fixed bounds stationary variance_regressors "
        "max_persistence variance_targeting",
    ),
    _record("ARMA", ARMA, "ar ma constant regressors in_mean"),
    # A family's name and arguments are public, so they never change.
    *(
        _record(kind.__name__, kind, " ".join(arguments_of(kind)))
        for kind in map(family_named, FAMILIES)
        if isinstance(kind, type)
    ),
    _record("ByEntry", ByEntry, "family"),
    _record("HAR", HAR, "lags constant regressors in_mean"),
    _record("Normal", Normal),
    _record("StudentT", StudentT),
    _record("SkewT", SkewT),
    _record("Laplace", Laplace),
    _record("GED", GED),
    _record("Logistic", Logistic),
    _record("SteelT", SteelT),
    _record("SteelGED", SteelGED),
    _record("JohnsonSU", JohnsonSU),
    _record("NIG", NIG),
    _record("LinearSystem", LinearSystem, "a b c d f"),
)

_PARTS = (
    _record("Sample", Sample, "values index name regressors fitted notes", notes="input_notes"),
    _record("Ellipse", Ellipse, "labels centre cov radius model"),
    _record(
        "ScopeRanks",
        ScopeCriterion,
        "model sample statistic standardize m accepted hold seed permutations presamples ranks "
        "profile scale_range mean_scaled",
    ),
    _record(
        "LikelihoodRatio",
        LRCriterion,
        "model sample estimate cov maximum method critical enough replicates burn seed",
    ),
    _record("SignRanks", SpsCriterion, "labels system outputs inputs m accepted seed"),
    _record("Recipe", Resampling, "fit method weights length burn seed", method="scheme"),
    _record("DCCRecipe", DCCSpec, "model correlation dist method shrink convention fixed"),
)

_ASSESSMENT = (
    "returns model method tails horizons level seed notes status _named _fits _remarks _table"
)
_BOOTSTRAP = "method estimate params converged notes _stretch _recipe"
_RISK = "var es tail horizon method origin notes var_interval es_interval level guarantee source"
_ROLLING = "model window expanding tail params loglik status forecasts notes horizon _variance"
_PANEL = "_heading status notes _table _summary _parts"
_TEST = (
    "model null method statistic p_value p_asymptotic df guarantee assumption replicates params "
    "notes"
)

RESULTS = (
    _record("Fit", Fit, "model params loglik status at_bound _sample"),
    _record("Fits", Fits, "model params loglik status at_bound _values _index _regressors"),
    _record("Regimes", Regimes, "model predicted filtered smoothed volatility transitions notes"),
    _record("Selection", Selection, "criterion table fits"),
    _record(
        "Region",
        Region,
        "method level guarantee assumption points inside relative_area relative_to notes details "
        "_criterion _searched _plane",
    ),
    _record("Intervals", Intervals, "model level tail m seed methods notes status _table _fit"),
    _record("SpecificationTest", SpecificationTest, "model p_value m seed notes status _table"),
    _record("Assessment", Assessment, _ASSESSMENT),
    _record(
        "BookAssessment",
        BookAssessment,
        f"{_ASSESSMENT} positions currency histories change _origin _foreign rates _prices "
        "_margins _fitted_until _ratios _parts",
    ),
    _record("WhatIf", WhatIf, "positions currency notes _table"),
    _record("Stress", Stress, "scenario currency notes _table"),
    _record("Bootstrap", Bootstrap, _BOOTSTRAP),
    _record(
        "LRTest",
        LRTest,
        "model null params statistic p_value p_asymptotic level simulated failed notes",
    ),
    _record(
        "Diagnostics",
        Diagnostics,
        "fit tests lags tail_index tail_index_error fourth_moment_in_doubt notes",
    ),
    _record("RestrictionTest", RestrictionTest, _TEST),
    _record("BreakTest", BreakTest, f"{_TEST} at"),
    _record("PanelResults", PanelResults, _PANEL),
    _record("PanelSelection", PanelSelection, f"{_PANEL} criterion fits"),
    _record("PanelForecast", PanelForecast, f"{_PANEL} method origin"),
    _record("PanelRisk", PanelRisk, f"{_PANEL} tail horizon method origin"),
    _record("Lyapunov", Lyapunov, "exponent std_error persistence"),
    _record("PermutationTest", PermutationTest, "statistic p_value m"),
    _record(
        "Forecast", Forecast, "fit method variance mean notes lower upper level guarantee source"
    ),
    _record("ValueAtRisk", ValueAtRisk, _RISK),
    _record("Rolling", Rolling, _ROLLING),
    _record("Scenarios", Scenarios, "returns variance origin method notes"),
    _record(
        "PortfolioScenarios",
        PortfolioScenarios,
        "returns variance origin method notes asset_returns weights",
    ),
    _record("Comparison", Comparison, "table losses rolling level notes"),
    _record("NewsImpact", NewsImpact, "variance level notes"),
    _record("Backtest", Backtest, "tail tests returns var notes"),
    _record(
        "DCCFit",
        DCCFit,
        "params status margins dropped notes _recipe _targets _spans",
        _recipe="_spec",
    ),
    _record("DCCBootstrap", DCCBootstrap, f"{_BOOTSTRAP} _estimates _seed _source"),
    _record("CorrelationTest", CorrelationTest, "statistic p_value m notes"),
    _record(
        "CovarianceForecast",
        CovarianceForecast,
        "variance mean origin method notes _next _long_run _persistence",
    ),
    _record("PortfolioRisk", PortfolioRisk, f"{_RISK} volatility contributions"),
    _record(
        "PortfolioIntervals",
        PortfolioIntervals,
        "level tail method replicates seed weights origin notes _table",
    ),
    _record("PortfolioRolling", PortfolioRolling, f"{_ROLLING} weights _recipe", _recipe="_spec"),
)

RECORDS = (*_MODELS, *_PARTS, *RESULTS)
_BY_NAME = {record.name: record for record in RECORDS}
_BY_KIND = {record.kind: record for record in RECORDS}


def record_named(name: str) -> Record:
    return _BY_NAME[name]


def record_for(item: object) -> Record | None:
    """How `item` is stored, if it is one of ours or a dataclass of the caller's own."""
    kind = type(item)
    if kind in _BY_KIND or not dataclasses.is_dataclass(kind):
        return _BY_KIND.get(kind)
    attributes = {field.name: field.name for field in dataclasses.fields(kind)}
    return Record(kind.__name__, kind, attributes, own=True)
