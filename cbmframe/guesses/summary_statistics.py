"""The statistics that people put beside their data: what they are called, and what they come to.

A word alone proves nothing, since a group may be called "Total" or "average". A row or a column
is a summary only where its numbers are that statistic of others.
"""

import re
from collections.abc import Callable

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.tables.spelling import TOTAL


def _sd(values: Floats) -> list[float]:
    return [float(values.std(ddof=1)), float(values.std())]


def _others(values: Floats) -> list[float]:
    """The range, IQR, mode, variance, CV, shape, and the half-widths and ends of intervals."""
    from scipy import stats

    mean, sd, size = values.mean(), values.std(ddof=1), len(values)
    halves = stats.t.ppf([0.95, 0.975, 0.995], [[size - 1], [np.inf]]).ravel() * sd / size**0.5
    found = [np.ptp(values), stats.iqr(values), stats.mode(values).mode, sd * sd]
    found += [sd / mean, 100 * sd / mean, *halves, *(mean - halves), *(mean + halves)]
    if sd > 1e-9 * abs(mean):  # or SciPy warns
        found += [shape(values, bias=False) for shape in (stats.skew, stats.kurtosis)]
    return found


# Each statistic's names, and its values under the usual definitions.
_STATISTICS: dict[str, tuple[str, Callable[[Floats], list[float]]]] = {
    "se": (
        r"s\.?e\.?m?|st(an)?d(ard)?[. _]*err(or)?( of (the )?mean)?",
        lambda x: _sd(x / np.sqrt(len(x))),
    ),
    "other": (  # looked for only beside other summaries
        r"((lower|upper) )?(9[059] ?% ?)?(c\.?i|conf(idence|\.)? ?(interval|level))"
        r"( ?\(?9[059].*| of (the )?mean| lower| upper)?|range|iqr|mode|skew(ness)?|kurtosis|"
        r"p[- _]?val(ue)?|t[- _.]?test|fold[- _]change|sample variance|coefficient of variation",
        _others,
    ),
    "geometric mean": ("geo(metric)?[. ]*mean", lambda x: [np.exp(np.log(x).mean())]),
    "total": (f"{TOTAL}|all|both|overall|combined|margins?", lambda x: [x.sum()]),
    "mean": (
        r"means?|averages?|avg|mittel(wert)?|moyenne|m[eé]dia|promedio|gemiddelde|среднее|"
        r"平均[値值]?|ø|x̄",
        lambda x: [x.mean()],
    ),
    "median": ("medians?", lambda x: [float(np.median(x))]),
    "sd": (r"s\.?d|std|st(an)?d?(ard)?[. _]*(dev(iation)?|abw)(\.[sp])?|[ée]cart.type", _sd),
    "variance": ("var(iance)?", lambda x: [sd * sd for sd in _sd(x)]),
    "cv": ("%? ?(cv|rsd) ?(%|\\(%\\))?", lambda x: [*_sd(x / x.mean()), *_sd(100 * x / x.mean())]),
    "n": ("n|count", lambda x: [len(x)]),
    "min": ("min(imum)?", lambda x: [x.min()]),
    "max": ("max(imum)?", lambda x: [x.max()]),
    "quartile": ("[257][05]%|q[13]", lambda x: np.percentile(x, [25, 50, 75]).tolist()),
}
# The others are also initials and places.
LEADING = ("total", "mean", "median", "geometric mean")
_NAMES = {
    kind: re.compile(
        rf"(.*[ _])?({names}|summary( statistics)?)([ _:(].*|\.)?"
        if kind == "mean"
        else rf"(.*[ _])?({names})([ _:(].*|\.)?"
        if kind in LEADING
        else rf"({names}) ?[:.]?",
        re.IGNORECASE,
    )
    for kind, (names, _) in _STATISTICS.items()
}
NO_IDS = ("sd", "se", "other")  # under ids such as 7 or M7, these need no further proof
CAUSE = re.compile(
    r"(?im)(^|[ _])({}|summary)($|[ _:(.])|^({}):?$".format(
        *("|".join(_STATISTICS[kind][0] for kind in kinds) for kinds in (LEADING, NO_IDS))
    )
)


def statistic_named(label: str) -> str | None:
    """The statistic that a label such as "Mean", "Site A total" or "s.d." names."""
    return next((kind for kind, names in _NAMES.items() if names.fullmatch(label)), None)


def is_finer(value: float, others: Floats) -> bool:
    """Whether a value has more decimals than others, as their mean would."""
    decimals = decimals_of(value)
    return all(decimals_of(each) < decimals for each in others[:50])


def decimals_of(value: float) -> int:
    """How many a value needs, up to ten."""
    return len(np.format_float_positional(value, 10).partition(".")[2].rstrip("0"))


def is_statistic(value: float, others: Floats, kind: str) -> bool:
    """Whether a value is a statistic, as far as its digits go."""
    decimals = decimals_of(value)
    slack = 0.5 * 10.0**-decimals if decimals or kind not in ("total", "min", "max") else 0.0
    return any(
        abs(value - exact) <= slack + 1e-7 * abs(value) and (value != 0 or kind != "total")
        for exact in _STATISTICS[kind][1](others)
    )
