"""What column names mean, in the languages that price files come in."""

import re
import unicodedata
from enum import IntEnum


class Role(IntEnum):
    """Lower is the better choice of series."""

    ADJUSTED = 0
    CLOSE = 1
    PRICE = 2
    RETURN = 3
    UNKNOWN = 4
    OTHER = 5
    DATE = 6
    SYMBOL = 7


def fold(text: str) -> str:
    """Lower case, without accents, with words split at punctuation and at camel case."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    text = "".join(
        c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c)
    )
    return " ".join(re.findall(r"[^\W_]+|%", text.replace("ı", "i")))


def _words(text: str) -> frozenset[str]:
    return frozenset(fold(text).split())


_ADJUSTED = _words(
    "adj adjusted adjclose adjustedclose ajustado ajustada ajusté aggiustata "
    "aggiustato bereinigt bereinigter 調整後終値 скорр"
)
_CLOSE = _words(
    "close closing closeprice schluss schlusskurs clôture fermeture dernier cierre "
    "último fechamento chiusura zamknięcie ostatnio zuletzt slot slotkoers laatste "
    "kapanış şimdi stängning senaste закрытие закрытия 終値 收盘 收盘价 收盤 종가"
)
_PRICE = _words(
    "price prices last px settle settlement nav kurs preis prix cours precio preço "
    "prezzo koers cena цена fiyat prc"
)
_RETURN = _words(
    "return returns ret logret logreturn rendite rendement rendimiento retorno "
    "rendimento доходность"
)
_OTHER = _words(
    "open opening high low volume vol tickvol spread change chg var % dividend "
    "dividends split splits coefficient turnover openint trades flags flag prev pre preclose prior "
    "previous eröffnung eröffnungskurs erster hoch tief tageshoch tagestief volumen "
    "umsatz stücke ouverture ouv haut bas apertura máximo mínimo abertura máxima "
    "mínima massimo otwarcie najwyższy najniższy wolumen открытие откр макс мин объем "
    "объём 始値 高値 安値 出来高 开盘 成交量"
)
_DATE = _words(
    "date dates datetime time timestamp day month year period datum zeit fecha data "
    "dia tarih дата 日付 日期 날짜 dtyyyymmdd caldt unix epoch"
)
_SYMBOL = _words("symbol ticker tic isin permno instrument stock name code id")
DATE_PARTS = (
    _words("year yr yyyy y jahr année año ano anno год 年"),
    _words("month mon mo mm m monat mois mes mese месяц 月"),
    _words("day dd d tag jour día giorno день 日"),
    _words("hour hr hh"),
    _words("minute min"),
)
_LONGEST_TICKER = 4
_ALL = _ADJUSTED | _CLOSE | _PRICE | _RETURN | _OTHER | _DATE


def role_of(name: str) -> Role:
    """What the name suggests. It decides nothing until the values agree."""
    words = set(fold(name).split())
    for role, known in ((Role.DATE, _DATE), (Role.RETURN, _RETURN), (Role.OTHER, _OTHER)):
        # A total return index is a price.
        if words & known and not (role == Role.RETURN and "index" in words):
            return role
    if words & _ADJUSTED and (words & (_CLOSE | _PRICE) or len(words) == 1):
        return Role.ADJUSTED
    for role, known in ((Role.CLOSE, _CLOSE), (Role.PRICE, _PRICE), (Role.SYMBOL, _SYMBOL)):
        if words & known:
            return role
    return Role.UNKNOWN


def owner_of(name: str) -> str:
    """What a name says beside a field: "aapl" for AAPL.Close, and nothing for Adj Close."""
    return " ".join(word for word in fold(name).split() if word not in _ALL)


def could_be_a_ticker(name: str) -> bool:
    """PX, LOW and NAV are assets as well as fields."""
    return name.isupper() and len(name) <= _LONGEST_TICKER


def known_words(text: str) -> int:
    return sum(word in _ALL for word in fold(text).split())
