"""Checks of a normal model's assumptions: its random terms, its one variance, and symmetry.

A promise is withdrawn where a test rejects, and what it found would make some decision err too
often. The tests of each kind share its level by Bonferroni's rule.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import quoted
from cbmframe.formula.parser import Formula
from cbmframe.formula.rewriting import anova_call, with_logarithm
from cbmframe.means.effects import normal_quantile
from cbmframe.means.fitters.model.omitted import OmittedTerms, outermost
from cbmframe.means.fitters.model.stakes import Stakes
from cbmframe.means.fitters.model.strata import ROUNDING, ResidualStrata, Stratum
from cbmframe.means.laws.skewed import BREAKS, critical_deviate, edgeworth_rise
from cbmframe.means.laws.skewness import SampleSkewness
from cbmframe.means.variances.homogeneity import bartlett_rejects
from cbmframe.notes import Note
from cbmframe.reduction.records import AnalysisRows
from cbmframe.tables.codes import centred, renumbered
from cbmframe.tables.labels import Coded

#: Derived: random terms and spreads each have this, and skew half, so that all spend at most 5%.
LEVEL = 0.02


def spread_trend(stratum: Stratum, values: Floats) -> float:
    """A normal deviate for a variance that grows with the values (Cook and Weisberg, 1983).

    The score is a sum of chi-squares, so Wilson and Hilferty's cube root takes out its skew.
    """
    df = stratum.df * stratum.copies
    z = values - df @ values / df.sum()
    if not (variance := 2 * df @ z**2) > ROUNDING * df @ (values - values[0]) ** 2:
        return 0.0
    squares = stratum.copies * stratum.residuals**2
    score = z @ squares / (squares.sum() / df.sum()) / np.sqrt(variance)
    if abs(skewness := 8 * df @ z**3 / variance**1.5) < 1e-6:
        return float(score)
    return float(6 / skewness * (np.cbrt(1 + skewness * score / 2) - 1) + skewness / 6)


def _differ_in_spread(stratum: Stratum, groups: Ints, level: float) -> bool:
    df = np.asarray(np.bincount(groups, stratum.df * stratum.copies), np.float64)
    squares = np.bincount(groups, stratum.copies * stratum.residuals**2)
    # Rounded values may tie in a small group, whose logarithm would then decide the test.
    known = (df > 1e-6) & ((squares > ROUNDING * df) | (df > 2))
    return known.sum() > 1 and bool(
        bartlett_rejects((squares[known] / df[known])[None], df[known][None], level)[0]
    )


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """One analysis, whose thresholds lie about as far out as `tail`."""

    formula: Formula
    rows: AnalysisRows
    residuals: ResidualStrata
    stakes: Stakes
    level: float
    tail: float

    def notes(self) -> Iterator[Note]:
        """A missing random term distorts the residuals, so it is the first thing to mend."""
        omitted = OmittedTerms(self.formula.text, self.rows, self.residuals, self.stakes)
        notes = list(omitted.notes(self.level))
        yield from notes
        if not any(note.kind == "breach" for note in notes):
            for text in filter(None, [self._unequal_spreads() or self._skew()]):
                yield Note("breach", text)

    @cached_property
    def _factors(self) -> dict[str, Ints]:
        return {n: x.codes for n, x in self.rows.columns.items() if isinstance(x, Coded)}

    @cached_property
    def _strata(self) -> list[Stratum]:
        found = [self.residuals.of_rows()]
        crossed = [self._factors[each.name] for each in self.stakes.design.crossing.factors]
        for each in self.residuals.of_levels():
            groups = renumbered(0 * each.rows, *(x[each.rows] for x in crossed if each.holds(x)))
            df = each.df * (1 - 1 / np.bincount(groups, each.df).clip(1)[groups])
            found.append(each._replace(residuals=centred(each.residuals, groups, each.df), df=df))
        return [each for each in found if each.residuals.any() and each.df @ each.copies > 2]

    def _unequal_spreads(self) -> str | None:
        groups = {f"differs by {quoted(name)}": codes for name, codes in self._factors.items()}
        if len(self.stakes.design.shape) > 1:
            groups["differs among the groups"] = self.rows.cell
        # Noise that is greatest at both ends of a covariate does the most harm to its slope.
        trends = {
            f"{how} {quoted(name)}": values
            for name, x in self.stakes.design.centred(self.rows).items()
            for how, values in (("changes with", x), ("changes along", x * x))
        }
        for stratum in self._strata:
            # The rows have half the level, and the random effects share the rest.
            others = len(self._strata) - 1
            level = self.level / (1 if not others else 2 if stratum.term is None else 2 * others)
            own: dict[str, Any] = {}
            for text, values in (groups | trends).items():
                if stratum.holds(values) and np.ptp(values):
                    own[text] = values[stratum.rows]
            if stratum.term is None:
                own["changes with the mean"] = self.stakes.solved.predicted
            for text, values in own.items():
                if text in groups:
                    rejects = _differ_in_spread(stratum, values, level / len(own))
                else:
                    deviate = abs(spread_trend(stratum, values))
                    rejects = deviate > normal_quantile(level / len(own) / 2)
                if rejects:
                    if harmed := self.stakes.understated(self._sandwich(stratum)):
                        return (
                            f"The spread of {_subject(stratum)} {text}, so {harmed} may err too "
                            f"often. {self._way_out(stratum)}"
                        )
                    break
        return None

    def _sandwich(self, stratum: Stratum) -> Floats:
        """The coefficients' covariance if each unit has its own variance, as in HC2."""
        known = stratum.df > 1e-6
        squares = np.where(known, stratum.residuals**2, 0.0)
        squares *= (stratum.df @ stratum.copies) / (squares @ stratum.copies)
        excess = stratum.copies * known * (squares / np.where(known, stratum.df, 1.0) - 1)
        moves = stratum.influence()
        return np.asarray(self.residuals.solution.covariance + moves.T @ (moves * excess[:, None]))

    def _skew(self) -> str | None:
        """Skew cancels in a balanced contrast, so it is each estimate's own that counts."""
        for stratum in self._strata:
            mass, values = stratum.copies * (stratum.df > 1e-6), stratum.residuals
            count = mass.sum()
            # Fitting shrinks a residual's third moment by about the cube of its df.
            variance = mass @ values**2 / count
            moments = [count, variance, mass @ values**3 / count / variance**1.5, np.nan, np.nan]
            shape = SampleSkewness(*np.array(moments)[:, None])
            if not abs(shape.z[0]) > normal_quantile(self.level / len(self._strata) / 4):
                continue
            single = [rows for _, rows in self.stakes.terms() if len(rows) == 1]
            moves = stratum.influence() @ np.vstack([self.stakes.comparisons, *single]).T
            skewness = np.abs(np.sinh(shape.asinh[0]) * (stratum.copies @ moves**3)).max()
            if skewness * edgeworth_rise(critical_deviate(self.tail), fixed_sd=True) > BREAKS:
                return (
                    f"The distribution of {_subject(stratum)} is too skewed for normal theory, "
                    f"so errors may exceed their bounds. {self._way_out(stratum)}"
                )
        return None

    def _way_out(self, stratum: Stratum) -> str:
        ways, crossing = [], self.stakes.design.crossing
        logged = with_logarithm(self.formula.text, self.formula.left)
        if logged and self.rows.outcome.min() > 0 and self._is_like_a_ratio(stratum):
            ways.append(f'Model("{logged}") for ratios')
        clusters = outermost(crossing.random, self.rows)
        if clusters is not None and self.formula.right[0].name in self._factors:
            call = anova_call(self.formula.text, clusters)
            ways.append(f"{call}, which allows for skew and unequal spreads")
        elif not ways:
            ways.append("a transformed outcome, or a fit with robust standard errors")
        return f"Use {', or '.join(ways)}."

    def _is_like_a_ratio(self, stratum: Stratum) -> bool:
        """Whether logarithms would help: the spread grows with the mean, or the tail is upward."""
        grows = spread_trend(stratum, self.stakes.solved.predicted[stratum.rows]) > 1
        return bool(grows or stratum.copies @ stratum.residuals**3 > stratum.df @ stratum.copies)


def _subject(stratum: Stratum) -> str:
    among = "" if stratum.term is None else f" among levels of {quoted(stratum.term.name)}"
    return "{outcomes}" + among
