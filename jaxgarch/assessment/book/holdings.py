"""Positions as amounts of the book's own currency, and returns in that currency."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxgarch.errors import InputError, warn
from jaxgarch.labels import label_text, listing
from jaxgarch.multivariate.data.alignment import LONGEST_HOLIDAY
from jaxgarch.multivariate.data.labels import closest_name
from jaxgarch.notes import Note
from jaxgarch.series.arrays import as_floats
from jaxgarch.wording import either, keyword

Positions: TypeAlias = Mapping[Hashable, float] | pd.Series | pd.DataFrame
Prices: TypeAlias = Mapping[Hashable, float] | pd.Series | pd.DataFrame
Rates: TypeAlias = Mapping[str, pd.Series] | pd.DataFrame

_PENCE = ("GBp", "GBX")
# A stated value this many times from the quantity's is in other units, and not merely old.
_OTHER_UNITS = 20
_SMALLEST_AMOUNT = 1e-20
_LARGEST_AMOUNT = 1e30
# In logs, from one date to the next.
_LARGEST_RATE_MOVE = 0.3


class Currencies(NamedTuple):
    """`foreign` gives some assets' currencies, and `rates` the price of each in the `own` one."""

    own: str
    foreign: Mapping[Hashable, str]
    rates: Mapping[str, pd.Series]

    def is_cash(self, name: Hashable) -> bool:
        """A stock may have a currency's name, as NOK has, and be priced in another."""
        return self.foreign.get(name) == name


def _code(currency: object) -> str:
    text = "" if pd.isna(currency) else str(currency).strip()
    return "GBX" if text in _PENCE else text.upper()


def position_table(positions: Positions, what: str = "positions") -> pd.DataFrame:
    """A row for each entry, with `amount`, `quantity`, `price` and `currency`."""
    if isinstance(positions, Mapping):
        names = pd.Index(list(positions), tupleize_cols=False)
        positions = pd.Series(list(positions.values()), names, object)
    if isinstance(positions, pd.Series):
        positions = positions.to_frame("quantity" if positions.name == "quantity" else "amount")
    if not isinstance(positions, pd.DataFrame):
        raise InputError(
            f"{what} must map assets to amounts of money, or be a table such as read_positions "
            f"gives, not a {type(positions).__name__}."
        )
    table = positions.rename(columns=lambda name: str(name).lower())
    table = table.set_index("asset") if "asset" in table else table
    if not {"amount", "quantity"} & set(table) or not table.columns.is_unique:
        raise InputError(f"{what} needs one column named amount or quantity.")
    if not len(table):
        raise InputError(f"{what} holds no position. Give at least one.")
    table = table.reindex(columns=["amount", "quantity", "price", "currency"])
    sizes = as_floats(what, table[["amount", "quantity"]])
    if (unusable := np.isnan(sizes).all(axis=1) | (np.abs(sizes) > _LARGEST_AMOUNT).any(1)).any():
        raise InputError(
            f"The position in {listing(table.index[unusable])} is not a finite number. Correct it."
        )
    codes = list(map(_code, table.currency))
    return pd.DataFrame(sizes, table.index, ["amount", "quantity"]).assign(
        price=as_floats(what, table.price), currency=codes
    )


def checked_rates(rates: Rates | None) -> dict[str, pd.Series]:
    if not isinstance(rates, Mapping | pd.DataFrame | None):
        raise InputError("rates must map each currency to a Series, as in {'EUR': dollars_a_euro}.")
    checked = {}
    for currency, rate in () if rates is None else rates.items():
        if not isinstance(rate, pd.Series) or not (known := rate.dropna()).index.is_unique:
            raise InputError(f"The rate of {currency} must be a Series with one value for a date.")
        values = as_floats(f"The rate of {currency}", known)
        if not len(values) or not (np.isfinite(values) & (values > 0)).all():
            raise InputError(
                f"The rate of {currency} must hold positive prices of that currency, not returns."
            )
        checked[_code(currency)] = pd.Series(values, known.index).sort_index()
    return checked


def _missing_rate(table: pd.DataFrame, codes: list[str], own: str | None) -> InputError:
    owners = [f"{x} ({listing(table.index[table.currency == x].unique())})" for x in codes]
    example = either(f"rates={{'{codes[-1]}': series}}", f"--rates {codes[-1]}=FILE")
    base = f" Name the book's own currency with {keyword('currency')}." * (own is None)
    return InputError(
        f"There is no exchange rate for {listing(owners)}. Give the price of each currency in "
        f"the book's own, as in {example}.{base}"
    )


def currencies_of(
    table: pd.DataFrame, rates: Mapping[str, pd.Series], own: str | None
) -> Currencies:
    """Unless it is given, the book's own currency is the one that has no rate."""
    # Cash is named by its currency.
    codes = [x if x in rates and not code else code for x, code in table.currency.items()]
    table = table.assign(currency=codes)
    whole = ["GBP" if code == "GBX" else code for code in codes]
    unrated = [code for code in dict.fromkeys(whole) if code not in rates]
    if own is None and len(unrated) > 1:
        raise _missing_rate(table.assign(currency=whole), list(filter(None, unrated)), own)
    own = next(iter(unrated), "") if own is None else _code(own)
    if own in rates:
        raise InputError(f"{own} is the book's own currency, so it needs no rate. Leave that out.")
    if absent := [code for code in unrated if code not in ("", own)]:
        raise _missing_rate(table.assign(currency=whole), absent, own)
    foreign: dict[Hashable, str] = {}
    for name, code in zip(table.index, codes, strict=True):
        if foreign.setdefault(name, code or own) != (code or own):
            raise InputError(
                f"{label_text(name)} is listed in two currencies. Give it in that of its prices."
            )
    return Currencies(own, {k: code for k, code in foreign.items() if code != own}, rates)


def with_newer_rates(currencies: Currencies, newer: Mapping[str, pd.Series]) -> Currencies:
    rates = dict(currencies.rates)
    for code, rate in newer.items():
        if code in rates:
            try:
                rate = rate.combine_first(saved := rates[code])  # noqa: PLW2901
            except TypeError:
                raise InputError(f"The new rate of {code} is not dated as the saved one.") from None
            following = rate.loc[saved.index[-1] :].iloc[:2]
            if np.abs(np.log(following / saved.iloc[-1])).max() > _LARGEST_RATE_MOVE:
                raise InputError(
                    f"The new rate of {code} does not continue the saved one, which ends at "
                    f"{saved.iloc[-1]:.5g}. Check that it is not upside down."
                )
        rates[code] = rate
    return currencies._replace(rates=rates)


def with_positions(currencies: Currencies, table: pd.DataFrame) -> Currencies:
    """For a later table of the same book. A row that names no currency keeps its asset's."""
    codes = [code or currencies.foreign.get(name, "") for name, code in table.currency.items()]
    later = currencies_of(table.assign(currency=codes), currencies.rates, currencies.own or None)
    kept = {name: code for name, code in currencies.foreign.items() if name not in table.index}
    return later._replace(foreign={**kept, **later.foreign})


def _rate_on(dates: pd.Index, rate: pd.Series, currency: str) -> np.ndarray:
    """The latest rate on each date, or NaN where that is older than a holiday would explain."""
    try:
        latest = rate.index.searchsorted(dates, "right") - 1
        ages = np.arange(len(dates)) - dates.searchsorted(rate.index[latest])
    except (TypeError, ValueError):
        raise InputError(
            f"The rate of {currency} is not labelled as the returns are. Give both the same kind "
            "of dates, with or without a time zone."
        ) from None
    levels = np.where((latest >= 0) & (ages <= LONGEST_HOLIDAY), rate.to_numpy()[latest], np.nan)
    if np.isnan(levels[-1]) or rate.index[-1] < dates[0]:
        raise InputError(
            f"The rate of {currency} is missing at {label_text(dates[-1])}: it runs from "
            f"{label_text(rate.index[0])} to {label_text(rate.index[-1])}. Give a rate that is "
            "as recent as the prices."
        )
    return levels


def last_rates(currencies: Currencies, dates: pd.Index) -> dict[str, float]:
    rates = {code: _rate_on(dates, rate, code)[-1] for code, rate in currencies.rates.items()}
    rates[currencies.own] = 1.0
    return rates | ({"GBX": rates["GBP"] / 100} if "GBP" in rates else {})


def in_own_currency(
    returns: pd.DataFrame, currencies: Currencies
) -> tuple[pd.DataFrame, list[Note]]:
    """Each rate is a column too, unless an asset has its currency's name."""
    if not currencies.rates:
        return returns, []
    dates, notes = returns.index, []
    logs = {k: np.log(_rate_on(dates, rate, k)) for k, rate in currencies.rates.items()}
    columns: dict[Hashable, np.ndarray] = {
        k: np.diff(x, prepend=np.nan)
        for k, x in logs.items()
        if k not in returns or currencies.is_cash(k)
    }
    for cash, column in columns.items():
        # A date without a new rate is a holiday, and no return of zero.
        column[~dates.isin(currencies.rates[str(cash)].index) & (column == 0)] = np.nan
    for name, code in currencies.foreign.items():
        if name in returns and name != code and (code := "GBP" if code == "GBX" else code) in logs:
            own = returns[name].to_numpy(copy=True)
            if not len(rows := np.flatnonzero(~np.isnan(own))):
                continue
            own[rows] += np.diff(logs[code][np.r_[max(rows[0] - 1, 0), rows]])
            columns[name] = own
            if lost := np.isnan(own[rows]).sum():
                text = (
                    f"The rate of {code} is missing on {lost:,} dates of {label_text(name)}, whose "
                    "returns on those dates are left out."
                )
                notes.append(Note("dropped_periods", text))
    kept = returns.drop(columns=[name for name in columns if name in returns])
    return pd.concat([kept, pd.DataFrame(columns, dates)], axis=1), notes


def last_prices(prices: Prices | None, dates: pd.Index) -> dict[Hashable, float]:
    """Of a table of prices, each asset's last that is no later than the returns."""
    if isinstance(prices, pd.DataFrame):
        try:
            known = prices.sort_index().loc[: dates[-1]]
        except (TypeError, KeyError):
            raise InputError("prices must be labelled by the same dates as the returns.") from None
        prices = known.ffill().iloc[-1].dropna() if len(known) else None
    if not isinstance(prices, Mapping | pd.Series | None):
        raise InputError("prices must map assets to last prices, or be a table of prices.")
    given = {} if prices is None else dict(prices.items())
    return dict(zip(given, as_floats("prices", list(given.values())).tolist(), strict=True))


def check_priced(names: pd.Index, known: pd.Index, faults: Mapping[Hashable, str]) -> None:
    remedy = either("Add its returns, or leave it out.", "Add its file, or use --exclude.")
    for name in (name for name in names if name in faults):
        raise InputError(f"The position in {label_text(name)} cannot be assessed. {faults[name]}")
    if absent := [name for name in dict.fromkeys(names) if name not in known]:
        close = closest_name(known.difference(names, sort=False), absent[0])
        hint = "" if close is None else f" Did you mean {close!r}?"
        raise InputError(
            f"There are no prices for the position in {listing(absent, 20)}.{hint} {remedy}"
        )


def unit_notes(
    names: pd.Index, read: np.ndarray, stated: np.ndarray, what: str, source: str
) -> list[Note]:
    """Where what was `read` from the prices is far from what the book has `stated`."""
    with np.errstate(all="ignore"):
        factor = np.exp(np.abs(np.log(np.abs(read / stated))))
    if not (unlike := np.isfinite(factor) & (factor > _OTHER_UNITS)).any():
        return []
    text = (
        f"The book's {what} of {listing(names[unlike])} differs from {source} by a factor of "
        f"{factor[unlike].max():,.0f}. Check the units, such as pence for pounds."
    )
    return [warn(Note("mixed_units", text))]


def amounts_of(
    table: pd.DataFrame, prices: Mapping[Hashable, float], currencies: Currencies, dates: pd.Index
) -> tuple[pd.Series, list[Note]]:
    """In the book's own currency, with repeated names added up."""
    rates, notes = last_rates(currencies, dates), []
    is_cash = list(map(currencies.is_cash, table.index))
    price = np.where(is_cash, 1.0, [prices.get(name, x) for name, x in table.price.items()])
    valued = table.quantity.to_numpy() * np.where(price > 0, price, np.nan)
    local = np.where(table.amount.notna(), table.amount, valued)
    if (unpriced := ~np.isfinite(local)).any():
        remedy = either("Pass prices=", "Give a file of its prices in place of returns")
        raise InputError(
            f"The quantity of {listing(table.index[unpriced].unique())} needs a positive last "
            f"price. {remedy}, or give an amount."
        )
    notes += unit_notes(table.index, valued, local, "value", "its quantity times its last price")
    notes += unit_notes(table.index, price, table.price.to_numpy(), "price", "its last price")
    rate = [rates[currencies.foreign.get(name, currencies.own)] for name in table.index]
    totals: dict[Hashable, float] = {}
    for name, amount in zip(table.index, local * rate, strict=True):
        totals[name] = totals.get(name, 0.0) + amount
    if table.index.has_duplicates:
        repeated = listing(table.index[table.index.duplicated()].unique())
        notes.append(Note("positions_read", f"The repeated positions in {repeated} were added up."))
    names = pd.Index(list(totals), name="asset", tupleize_cols=False)
    return pd.Series(list(totals.values()), names, float, "amount"), notes


def traded_amounts(
    table: pd.DataFrame, prices: Mapping[Hashable, float], currencies: Currencies, dates: pd.Index
) -> pd.Series:
    """As `amounts_of`, but an amount that names no currency is in the book's own."""
    known = np.array([currencies.foreign.get(name, currencies.own) for name in table.index], object)
    if (other := (table.currency != "") & (table.currency != known) & bool(currencies.own)).any():
        raise InputError(
            f"The trade in {listing(table.index[other])} is not in the currency that the book has "
            "for that asset. Assess the book with a position of 0 in it, and that currency."
        )
    rates = last_rates(currencies, dates)
    factors = np.where(table.currency == "", [rates[code] for code in known], 1.0)
    return amounts_of(table.assign(amount=table.amount / factors), prices, currencies, dates)[0]


def check_not_empty(amounts: pd.Series) -> None:
    if not amounts.abs().sum() > _SMALLEST_AMOUNT:
        raise InputError("Every position is zero, so there is no risk to assess.")


def rate_notes(currencies: Currencies, dates: pd.Index) -> list[Note]:
    """States each rate, so that one given upside down is seen."""
    rates, own = last_rates(currencies, dates), currencies.own or "of the book's currency"
    return [
        Note(
            "positions_read",
            f"Positions in {code} are converted at 1 {code} = {rates[code]:.5g} {own}, the rate of "
            f"{label_text(rate.index[rate.index.searchsorted(dates[-1], 'right') - 1])}, and bear "
            "its risk.",
        )
        for code, rate in currencies.rates.items()
    ]
