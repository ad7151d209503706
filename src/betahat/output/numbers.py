"""Numbers as R prints them. NaN is "NaN", and each text is a `Number` that keeps its value."""

import math
from collections.abc import Iterable

from betahat.numerics.arrays import EPS
from betahat.output.document import Count, Negligible, Number, PValue, Stars

LEGEND = Stars("Signif. codes:  0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1")
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
_SMALLEST_FIXED_P = 1e-4
_SHORT = 7  # characters: 600.00 beside 0.06 is easier to read than 6e+02


def _floats(values: Iterable[float]) -> list[float]:
    return [float(value) + 0.0 for value in values]  # -0.0 + 0.0 is 0.0


def _text(value: float, spec: str) -> str:
    return format(value, spec).replace("inf", "Inf").replace("nan", "NaN")


def format_column(
    values: Iterable[float], digits: int = 4, decimals: int | None = None
) -> list[str]:
    """A common format, fixed or scientific, in which each value shows its significant digits.

    With ``decimals``, digits beyond so many places do not count, and a value may print as zero.
    """
    exact = _floats(values)
    shown = exact if decimals is None else _floats(round(x, decimals) for x in exact)
    parts = [f"{abs(x):.{digits - 1}e}".split("e") for x in shown if math.isfinite(x)]
    needed = [(max(len(m.replace(".", "").rstrip("0")), 1), int(power)) for m, power in parts]
    places = max([0, *(count - 1 - power for count, power in needed)])
    whole = max([1, *(power + 1 for _, power in needed)])
    mantissa = max([1, *(count for count, _ in needed)]) - 1
    fixed_width = whole + (places + 1 if places else 0)
    scientific_width = 5 + (mantissa + 1 if mantissa else 0)
    # The exact value is printed where it can be, as rounding twice may change the last digit.
    if fixed_width <= max(scientific_width, 0 if decimals is None else _SHORT):
        return [Number(_text(value, f"z.{places}f"), value) for value in exact]
    return [
        Number(_text(value if x else x, f".{mantissa}e"), value) for x, value in zip(shown, exact)
    ]


def format_number(value: float, digits: int = 4) -> str:
    return format_column([value], digits)[0]


def format_ratio(value: float) -> str:
    """An R² or an F, which has no units, so that its size alone tells rounding."""
    return with_values([format_number(0.0 if abs(value) < 1e-14 else value)], [value])[0]


def format_count(value: float) -> str:
    return Count(_text(value, ".0f"), float(value))


def format_together(values: Iterable[float], digits: int = 4) -> list[str]:
    """Estimates with their errors: all get the decimals that the smallest needs."""
    numbers = _floats(values)
    smallest = min((abs(x) for x in numbers if math.isfinite(x) and x), default=1.0)
    return format_column(numbers, digits, max(1, digits - 1 - math.floor(math.log10(smallest))))


def format_beside_largest(values: Iterable[float], digits: int) -> list[str]:
    """Values rounded to the decimals that leave the largest about five digits."""
    numbers = _floats(values)
    largest = max((abs(x) for x in numbers if math.isfinite(x) and x), default=1.0)
    return format_column(numbers, digits, max(0, round(5 - math.log10(largest))))


def format_rounded(values: Iterable[float], decimals: int, largest: float = 1e7) -> list[str]:
    """A fixed number of decimal places, for values below ``largest``."""
    return [
        Number(f"{x:z.{decimals}f}", x) if abs(x) < largest else format_number(x)
        for x in _floats(values)
    ]


def format_significant(value: float, digits: int) -> str:
    """Exactly so many significant digits, except that none before the point is dropped."""
    if not value or not math.isfinite(value):
        return format_number(value)
    power = int(f"{value:.{digits - 1}e}".split("e")[1])
    spec = f".{max(digits - 1 - power, 0)}f" if -5 < power < 15 else f".{digits - 1}e"
    return Number(format(value, spec), value)


def format_p_values(values: Iterable[float], digits: int = 3) -> list[str]:
    numbers = _floats(values)
    large = iter(format_column((p for p in numbers if p >= _SMALLEST_FIXED_P), digits))

    def text(p: float) -> str:
        if p >= _SMALLEST_FIXED_P:
            return next(large)
        return "< 2.2e-16" if p < EPS else _text(p, f".{digits - 1}e")

    return [PValue(text(p), p) for p in numbers]


def blank_nan(cells: Iterable[str], blank: str = "") -> list[str]:
    """The cells with ``blank`` for NaN, where NaN means that there is nothing to show."""
    return [blank if isinstance(c, Number) and math.isnan(c.value) else c for c in cells]


def zapped(values: Iterable[float]) -> list[float]:
    """The values, with those that are rounding beside the largest set to zero."""
    numbers = list(values)
    largest = max((abs(x) for x in numbers if math.isfinite(x)), default=0.0)
    return [0.0 if abs(x) < 1e-14 * largest else x for x in numbers]


def without_noise(estimates: Iterable[float], errors: Iterable[float]) -> list[float]:
    """The estimates, with zero for those that are rounding beside their standard errors.

    One that has no error, as in a saturated or perfect fit, is judged beside the largest.
    """
    values = _floats(estimates)
    return [
        (0.0 if abs(value) < 1e-11 * error else value) if 0 < error < math.inf else otherwise
        for value, error, otherwise in zip(values, errors, zapped(values))
    ]


def with_values(cells: Iterable[str], values: Iterable[float]) -> list[str]:
    """Cells that were formatted with rounding error set to zero, given back their true values."""
    return [
        Negligible(cell, value) if value and isinstance(cell, Number) and not cell.value else cell
        for cell, value in zip(cells, _floats(values))
    ]


def stars(p_value: float) -> str:
    return Stars(next((mark for level, mark in _STARS if p_value < level), ""))
