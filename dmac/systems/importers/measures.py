"""The units of measure in a title or a units row, and their factors to MW, MWh and a currency."""

import re
from dataclasses import dataclass

from dmac_agent.units.base.table import Quantity

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6, "kilo": 1e-3, "mega": 1.0, "giga": 1e3}
_POWER = re.compile(r"(kilo|mega|giga|[kmgt]?)(?:watts?|w)(h|hours?|hr)?(?:p|peak|e|el|ac|dc)?")
_HOURS = dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 1.0) | dict.fromkeys(("min", "minute", "minutes"), 1 / 60)
_HOURS |= {"s": 1 / 3600, "sec": 1 / 3600, "d": 24.0, "day": 24.0, "a": 8760.0, "yr": 8760.0, "year": 8760.0}
_A_PERIOD = ("period", "step", "interval", "timestep", "slot")
_CURRENCIES = "$ € £ ¥ ₹ usd eur gbp jpy cny inr aud cad nzd chf sek nok dkk pln czk brl zar rs kr euro euros dollars"
_CENTS = "c ct cts ¢ cent cents p pence öre øre rp paise"
_MONEY = dict.fromkeys(_CURRENCIES.split(), 1.0) | dict.fromkeys(_CENTS.split(), 0.01)
_MONEY |= {f"k{name}": 1e3 for name in ("$", "€", "£", "usd", "eur", "gbp")}
_CODES = {
    "€": "EUR",
    "euro": "EUR",
    "euros": "EUR",
    "£": "GBP",
    "₹": "INR",
    "dollars": "$",
    "usd": "$",
    "kr": "",
    "rs": "",
    "¥": "",
}
_COSTS = ("price", "curvature", "rate", "peak price")
_KELVIN = {"temperature": 1, "heat capacity": -1, "heat loss": -1}
_SHARES = {"%": 0.01, "percent": 0.01, "pct": 0.01, "pu": 1.0, "fraction": 1.0}
_FOREIGN = re.compile(
    r"[kmg]?(?:va|var|vah|v|ah|j|cal|btu|wh?(?:th|t))|mmbtu|hp|bhp|ps|amps?|therms?|tons?|tonnes?|kg|litres?|liters?|gal"
    r"|thousands?|millions?|m[$€£]|meur|musd|x|×|degf|fahrenheit"
)
_WORD = re.compile(r"[km]?[$€£¥₹¢]|%|/|×|[^\W\d_]+|\d+(?:[.,]\d+)?")
_BRACKETS = re.compile(r"\s*[(\[{].*[)\]}]", re.DOTALL)
_ENDING = re.compile(r"(?:[\s_,/]+(?:in[\s_]+)?|(?<=[a-z])(?=[kMG]W)|(?=[%$€£]))")


class NotConvertible(Exception):
    pass


@dataclass(frozen=True)
class Measure:
    """`factor` times MW^`power`, hours^`time` and a currency. A share is of some capacity."""

    text: str
    factor: float = 1.0
    power: int = 0
    time: int = 0
    share: float = 0.0
    """0.01 for per cent, 1 for a fraction, and 0 where it is no share."""
    is_money: bool = False
    is_stated: bool = False
    is_foreign: bool = False
    kelvin: int = 0

    def to(self, quantity: Quantity, hours: float) -> float:
        """The factor to MW, MWh, MW a period, $/MWh, $/MW²h or $/h. A share stays a share."""
        shape = self.power, self.time
        if not self.is_stated:
            return 1.0
        is_misplaced_money = self.is_money and quantity not in _COSTS
        if self.is_foreign or is_misplaced_money or self.kelvin != _KELVIN.get(quantity, 0):
            raise NotConvertible
        if self.share:
            by_quantity = {"ramp": {(0, 0): 1.0, (0, -1): hours}, "loss": {(0, 0): 1.0, (0, -1): 1.0}}
            allowed = by_quantity.get(quantity, {(0, 0): 1.0})
        else:
            allowed = _shapes(quantity, hours) | ({(0, 0): 1.0} if self.is_money and self.factor == 1 else {})
        if shape not in allowed or (self.share and quantity in _COSTS):
            raise NotConvertible
        return self.factor * allowed[shape]

    @property
    def currency(self) -> str:
        """Its code. `$` may be any, and cents do not say."""
        words = (word for word in _WORD.findall(self.text.casefold()) if _MONEY.get(word, 0) >= 1)
        word = next((word[1:] if _MONEY[word] > 1 else word for word in words), "")
        return _CODES.get(word, word.upper())

    @property
    def is_other_than_mega(self) -> bool:
        return bool(self.power) and re.search(r"(?i)(?<![a-z])(?:[kgt]|kilo|giga)?w", self.text) is not None


def _shapes(quantity: Quantity, hours: float) -> dict[tuple[int, int], float]:
    """The exponents of MW and hours that a quantity may be written with, each with its factor.

    People leave the hour out of a cost's unit, or square it along with the MW, and mean the same.
    """
    shapes: dict[str, dict[tuple[int, int], float]] = {
        "power": {(1, 0): 1.0, (1, 1): 1 / hours},
        "energy": {(1, 1): 1.0},
        "ramp": {(1, 0): 1.0, (1, -1): hours},
        "price": {(-1, -1): 1.0, (-1, 0): 1.0},
        "curvature": {(-2, -1): 1.0, (-2, 0): 1.0, (-2, -2): 1.0},
        "rate": {(0, -1): 1.0, (0, 0): 1.0},
        "peak price": {(-1, 0): 1.0},
        "loss": {(0, -1): 1.0},
        "temperature": {(0, 0): 1.0},
        "heat capacity": {(1, 1): 1.0},
        "heat loss": {(1, 0): 1.0},
    }
    return shapes.get(quantity, {})


def measure_of(text: str) -> Measure:
    """Parse a unit of measure, such as `ct/kWh`. Words that are no unit are remarks, except where they divide."""
    spelled = text.casefold().replace("²", "2").replace("per cent", "%").replace("per unit", "pu")
    spelled = re.sub(r"\bp\.\s?u\b\.?|\b0\s*(?:-|–|to|\.\.)\s*1\b", "pu", spelled)
    spelled = re.sub(
        r"\b(?:19|20)\d\d\b(?![\s*]*[kmg]?w)|\b0\s*-\s*100\b|\bn/a\b|%\s*of\b[^/]*", _kept_percent, spelled
    )
    spelled = re.sub(r"(?<![a-z])(kilo|mega|giga|[kmgt])[\s_.-]+(?=w(?:atts?|h|p)?\b)", r"\1", spelled)  # As in `k W`.
    spelled = re.sub(r"(?:°|\bdeg)\s?([cf])\b", r" deg\1", spelled.replace("℃", "°c").replace("celsius", "°c"))
    words = _WORD.findall(re.sub(r"(?<![a-z])per(?![a-z])", "/", spelled))
    divides = "/" in words
    is_price_without_slash = not divides and len(words) == 2 and words[0] in _MONEY and _POWER.fullmatch(words[1])
    if is_price_without_slash:  # As in c1_eur_mwh.
        words = [words[0], "/", words[1]]
        divides = True
    has_power = any(_POWER.fullmatch(word) for word in words)

    factor = 1.0
    power = time = kelvin = 0  # The exponents of MW, hours and degrees.
    side = 1  # -1 after a slash.
    share = 0.0
    money = foreign = False
    for place, word in enumerate(words):
        before = words[place - 1] if place else ""
        after = words[place + 1] if place + 1 < len(words) else ""
        is_duration = word in _HOURS and (side < 0 or (_HOURS[word] == 1 and _POWER.fullmatch(before)))
        is_currency = word in _MONEY and side > 0 and (_MONEY[word] == 1 or len(word) > 1 or divides)
        if word == "/":
            side = -1
        elif found := _POWER.fullmatch(word):
            exponent = side * (2 if after == "2" else 1)
            factor *= _PREFIXES[found[1]] ** exponent
            power += exponent
            if found[2]:  # An energy, such as kWh.
                time += exponent
        elif is_duration:
            count = float(before.replace(",", ".")) if before[:1].isdigit() and words[place - 2] == "/" else 1.0
            factor *= (count * _HOURS[word] or 1) ** side
            time += side
        elif is_currency:
            factor *= _MONEY[word]
            money = True
        elif word == "degc" or (word in ("k", "kelvin") and side < 0):
            kelvin += side
        elif word in ("month", "mo", "monat") and money and (power, time) == (-1, 0):
            continue  # A peak is billed by the month.
        elif word in _SHARES:
            share = _SHARES[word]
            factor *= share
        elif word[0].isdigit():
            is_part = (word == "2" and _POWER.fullmatch(before)) or after in _HOURS
            foreign |= not is_part and (has_power or word in ("1000", "000"))
        elif word in _A_PERIOD and before == "/":
            foreign |= money and not has_power
        else:
            foreign |= bool(_FOREIGN.fullmatch(word)) or (before == "/" and bool(has_power or money or share))
    stated = bool(has_power or share or money or foreign or time or kelvin)
    return Measure(text.strip(" ()[]{}_,"), factor, power, time, share, money, stated, foreign, kelvin)


def _kept_percent(found: re.Match[str]) -> str:
    """What stays of a match: nothing of a year or a range, and `% per hour` of `% of Pmax per hour`."""
    return "%" + "".join(re.findall(r"\bper\b.*", found[0])) if found[0].startswith("%") else ""


def split_title(title: str) -> tuple[str, str]:
    """A title's name, and what it says in brackets or ends in, such as `_kw` or ` in $/kWh`."""
    if (found := _BRACKETS.search(title)) and found.start():
        name, unit = split_title(title[: found.start()] + title[found.end() :])
        return name, f"{unit} {found[0]}".strip()
    for found in _ENDING.finditer(title):
        ending = title[found.end() :]
        if found.start() and _starts_with_a_unit(ending.casefold()) and measure_of(ending).is_stated:
            return title[: found.start()], ending
    return title, ""


def _starts_with_a_unit(text: str) -> bool:
    word, *rest = _WORD.findall(text) or [""]
    if _POWER.fullmatch(word):
        return not (len(rest) == 1 and rest[0].isdigit())  # `offer MW 2` numbers a column.
    is_cents = word in _MONEY and rest[:1] in (["/"], ["per"])
    is_unit = measure_of(word).is_stated and (len(word) > 2 or not word.isalpha() or word == "pu")
    return word == "per" or is_cents or is_unit


def plain(title: str) -> str:
    """A title without its unit, case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", split_title(title)[0].casefold())
