"""Numbers as a reader should see them. Every function gives "-" for NaN."""

import math
from collections.abc import Iterable, Sequence

from cbmframe.errors import counted as counted

MISSING = "-"


def count(value: float) -> str:
    """A whole number with thousands separators: 20,000."""
    return f"{round(value):,}" if math.isfinite(value) else number(value)


def joined(parts: Sequence[str], word: str = "and") -> str:
    """Items for a sentence: "a, b and c"."""
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def number(value: float, digits: int = 3) -> str:
    """A number for a sentence, to `digits` significant digits: 0.5, 12,346, 2.5e-07."""
    if math.isnan(value):
        return MISSING
    if 10**digits - 0.5 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value + 0.0:.{digits}g}"


def fixed(value: float, decimals: int = 2) -> str:
    """A number with a set count of decimals, such as a t statistic; an exponent if it is huge."""
    if not abs(value) < 1e7:
        return number(value)
    return f"{value:z.{decimals}f}"


def measured(value: float, error: float) -> str:
    """A value to the decimal place that shows three digits of its standard error."""
    scale = error if 0 < error < math.inf else abs(value)
    if not (math.isfinite(value) and 0 < scale < math.inf):
        return number(value)
    decimals = 2 - _magnitude(scale)
    # Means often end in an exact 5, which float error must not tip one way or the other.
    value += math.copysign(min(scale, abs(value)) * 1e-9, value)
    if decimals <= 6 and max(abs(value), scale) < 1e10:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = _magnitude(value) + decimals if value else 0
    return f"{value:z.{min(max(digits, 2), 8)}e}"


def column(values: Iterable[float], errors: Iterable[float] | None = None) -> list[str]:
    """Values with their decimal points in line, unless their scales are too far apart.

    The precision comes from `errors`, the values' standard errors, or else from the values.
    """
    values = list(values)
    scales = [abs(each) for each in (values if errors is None else errors)]
    usable = [each for each in scales if 0 < each < math.inf]
    if usable and (errors is None or max(usable) <= 100 * min(usable)):
        scales = [max(min(usable), max(usable) / 10)] * len(values)
    return [measured(value, scale) for value, scale in zip(values, scales, strict=True)]


def degrees(value: float) -> str:
    """Degrees of freedom: 9, 37.1, 1,204 or inf."""
    return count(value) if not value < 1000 or value == round(value) else f"{value:.1f}"


def level(value: float, limit: float | None = None) -> str:
    """An attained level or p-value: 0.032, 2.6e-07, <1e-300.

    It gets more digits where rounding would put it on the wrong side of `limit`.
    """
    if math.isnan(value):
        return MISSING
    if value < 1e-300:
        return "<1e-300"
    for extra in range(6):
        decimals = (3 if value >= 0.01 else 4) + extra
        text = f"{value:.{decimals}f}" if value >= 0.000995 else f"{value:.{1 + extra}e}"
        if limit is None or (float(text) <= limit) == (value <= limit):
            break
    return text


def probability(value: float) -> str:
    """A probability that never rounds to certainty: <0.001, 0.250, >0.999."""
    if value < 0.001:
        return "<0.001"
    return ">0.999" if value > 0.999 else fixed(value, 3)


def percent(value: float, digits: int = 3) -> str:
    """A share as a percentage that reads 100% only when it is 1: 5%, 2.5%, 99.99%."""
    if math.isnan(value):
        return MISSING
    while value < 1 and number(100 * value, digits) in ("100", "1e+02") and digits < 15:
        digits += 1
    return f"{number(100 * value, digits)}%"


def _magnitude(value: float) -> int:
    """The exponent of a number once it is rounded to three digits."""
    return int(f"{value:.2e}".partition("e")[2])
