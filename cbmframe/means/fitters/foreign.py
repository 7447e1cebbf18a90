"""A fitted model, carried over to `Model`'s own design.

Two designs for the same terms span one space, so least squares of one on the other gives the
exact map between their coefficients, whatever contrasts either uses. If they do not, the formula
was not understood, and is refused.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from cbmframe.arrays import Floats, quadratic_forms
from cbmframe.errors import DataError, OptionError, quoted
from cbmframe.formula.crossing import Crossing
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import column_term
from cbmframe.means.fitters.model.design import ModelDesign, TermCoding
from cbmframe.means.fitters.model.effective_clusters import generalized_inverse, with_effective_df
from cbmframe.means.fitters.model.fit import Asked, FittedModel, ModelFitter, SolvedAnalysis
from cbmframe.means.fitters.model.normal import OrdinarySolution
from cbmframe.means.fitters.model.solution import ModelMatrices, ModelSolution, VarianceComponent
from cbmframe.means.fitters.model.stakes import Stakes
from cbmframe.means.variances.homogeneity import FALSE_ALARMS
from cbmframe.notes import Note, notes_of
from cbmframe.reduction.records import AnalysisRows, Sample
from cbmframe.sources.fitted.record import ForeignModel, not_understood
from cbmframe.tables.codes import lies_within

_SAME_SPAN = 1e-6  # numerical: what is left of a column of unit length
# Conventional (Cameron and Miller, 2015): a sandwich needs so many clusters, and at each level.
# Derived: with the latter for each coefficient, an uncorrected one errs 5.5% of the time.
_CLUSTERS, _AT_A_LEVEL = 50, 20
_EVENTS_EACH = 10  # conventional (Peduzzi and others, 1996): for each coefficient
_UNBOUNDED = 20  # conventional: no finite estimate of a logarithm has so large an error
_WIDE = 1.1  # derived: a variance so many times the law's turns a level of 5% into 6%
# Derived from the laws of a count and of a mean of exponentials: the skewness of an estimate at
# which Wald's 5% test errs about 6% of the time, in one tail and in both together.
_SKEW_IN_ONE, _SKEW_IN_BOTH = 0.25, 0.6
_ONE_UNIT = (
    "One or two clusters or rows carry some comparison, so a robust error cannot measure its "
    "noise. Fit the rows by Model, with a random term for any clusters."
)
_LOPSIDED = (
    "Some comparison rests on a small group or a few extreme rows, so its estimate is too skewed "
    "for a standard error. Merge small groups, transform a skewed column, or fit a logistic or "
    "Poisson Model to the rows."
)
_LOGARITHM = re.compile(r"(?:np\.|numpy\.)?(log|log2|log10)\((\w+)\)")
_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}


@dataclass(frozen=True, eq=False)
class _Curve(TermCoding):
    """A term with several numeric columns, such as a spline. It only adjusts."""

    size: int

    @property
    def width(self) -> int:
        return self.size

    def against_first(self) -> Floats:
        return np.eye(self.size)


@dataclass(frozen=True)
class ForeignFitter(ModelFitter):
    """It fits nothing: its sample must be read from `table`, by `formula`.

    It is `one_tailed` if some decision rests on one tail, as "equal" does at each margin.
    """

    model: ForeignModel
    one_tailed: bool = field(default=False, kw_only=True)

    @cached_property
    def _names(self) -> dict[str, list[str]]:
        """Each variable's columns in `table`."""
        variables, found = self.model.variables, {}
        taken = Counter([self.model.outcome_name, *(each.name for each in variables.values())])
        for code, each in variables.items():
            name = each.name if taken[each.name] == 1 else code + " " * (code == each.name)
            width = 1 if each.is_factor else each.values.shape[1]
            found[code] = [name] if width == 1 else [f"{name}[{at}]" for at in range(width)]
        return found

    @property
    def _outcome(self) -> tuple[str, str, Floats]:
        """Its term, its column and its values. A logarithm stays one, for the sake of ratios."""
        name, values = self.model.outcome_name.replace("`", ""), self.model.outcome
        if (found := _LOGARITHM.fullmatch(name)) and [found[2]] not in self._names.values():
            return f"{found[1]}({found[2]})", found[2], _BASES[found[1]] ** values
        return f"`{name}`", name, values

    @property
    def formula(self) -> str:
        """The model's terms, in the names of `table`."""
        written = []
        for term in self.model.terms:
            marks = ["C(`{}`)" if self.model.variables[x].is_factor else "`{}`" for x in term]
            names = [self._names[code] for code in term]
            if len(term) > 1 and max(map(len, names)) > 1:
                raise not_understood(f"the interaction {':'.join(term)}, which holds a curve")
            written += [":".join(map(str.format, marks, x)) for x in zip(*names, strict=True)]
        return f"{self._outcome[0]} ~ {' + '.join(written)}"

    @property
    def table(self) -> dict[str, Any]:
        _, name, outcome = self._outcome
        found = {name: outcome}
        for code, each in self.model.variables.items():
            columns = [each.values] if each.is_factor else each.values.T
            found |= zip(self._names[code], columns, strict=True)
        if len(set(map(len, found.values()))) > 1:
            raise _changed()
        return found

    def check_options(self, formula: Formula) -> None:
        """Refuse to take a slope's values as levels, where the rows do not show them."""
        named = {*formula.levels, *(x.name for x in formula.right[: formula.first_is_factor])}
        for code, each in self.model.variables.items():
            if self.model.made_up and not each.is_factor and self._names[code][0] in named:
                raise OptionError(
                    f"{quoted(each.name)} is a slope in this model, so it has no levels to name. "
                    f"Fit it with formula='C({each.name})'."
                )

    def _check_slopes(self, crossing: Crossing) -> None:
        """A slope means nothing if its column cannot move while the others stay."""
        variables = self.model.variables
        slopes = (crossing.slopes[x.slope] for x in crossing.compared if x.slope is not None)
        asked = {part.name for slope in slopes for part in slope.parts}
        for code, own in self._names.items():
            others = (x.reads for name, x in variables.items() if name != code)
            if asked & set(own) and (len(own) > 1 or variables[code].reads & set().union(*others)):
                raise OptionError(
                    f"{quoted(code)} is part of a curve, which has no one slope. It can only "
                    "adjust: name another term in compare=."
                )

    def solve(self, matrices: ModelMatrices) -> ModelSolution:
        model, ours = self.model, matrices.fixed
        if len(ours) != len(theirs := model.matrix):
            raise _changed()
        if model.effect.link is None:  # a baseline takes the place of the intercept
            theirs = np.column_stack([theirs - theirs.mean(axis=0), np.ones(len(ours))])
        _in_terms_of(theirs, ours)  # the two designs must span each other
        carried = _in_terms_of(ours, theirs)[:, : len(model.coefficients)]
        plain = OrdinarySolution(
            coefficients=carried @ model.coefficients,
            covariance=carried @ model.covariance @ carried.T,
            components=tuple(map(VarianceComponent._make, model.components)),
            residuals=np.zeros(len(ours)) if model.residuals is None else model.residuals,
            deviance=np.nan,
            residual_df=model.df,
        )
        if model.sandwich is None or model.clusters is None:
            return plain
        return with_effective_df(plain, ours, model.clusters, model.sandwich)

    def analysis(self, design: ModelDesign, rows: AnalysisRows, asked: Asked) -> SolvedAnalysis:
        return super().analysis(design, rows, asked)._replace(origin=0.0)

    def checked(
        self,
        design: ModelDesign,
        rows: AnalysisRows,
        matrices: ModelMatrices,
        solved: SolvedAnalysis,
        asked: Asked,
    ) -> SolvedAnalysis:
        comparisons = Stakes(design, solved, asked.contrasts).comparisons
        if self.model.sandwich and (solved.solution.df(comparisons) <= 1).any():
            return solved._replace(notes=(Note("breach", _ONE_UNIT),))
        if self.model.skewness and self._is_skewed(matrices.fixed, comparisons):
            return solved._replace(notes=(Note("breach", _LOPSIDED),))
        return solved

    def _is_skewed(self, x: Floats, contrasts: Floats) -> bool:
        """Skew cancels between groups of one size, but not between a small one and a large."""
        sizes = np.broadcast_to(self.model.sizes, len(x))
        limit = (_SKEW_IN_ONE if self.one_tailed else _SKEW_IN_BOTH) / self.model.skewness
        moves = (x @ each for each in contrasts @ generalized_inverse((x.T * sizes) @ x))
        return any(abs(sizes @ each**3) > limit * (sizes @ each**2) ** 1.5 for each in moves)

    def described(self, fitted: FittedModel, sample: Sample) -> FittedModel:
        self._check_slopes(fitted.design.crossing)
        effect = self.model.effect
        faults = [*self._faults(), *self._few_clusters(sample), *self._overdispersion()]
        return replace(
            fitted,
            link=effect.link or "identity",
            is_relative=effect.link is None,
            design=self._with_curves(fitted.design),
            basis=self.model.method,
            assumes="that the model is right, as are its standard errors",
            reading=(effect.reading,) * bool(effect.reading),
            notes=notes_of("breach", faults) or fitted.solved()[0][1].notes,
            shared_variance=self.model.clusters is None,
            residuals=None,
            adjusts=True,
        )

    def _with_curves(self, design: ModelDesign) -> ModelDesign:
        """With the columns of each curve as one term."""
        curves = {name: code for code, own in self._names.items() if len(own) > 1 for name in own}
        terms: list[TermCoding] = []
        for code, run in groupby(design.terms, lambda each: curves.get(each.term.name)):
            first, *others = run
            if code is None:
                terms += [first, *others]
            else:
                term = first.term._replace(name=code, numbers=(column_term(code),))
                terms.append(_Curve(term, {}, {}, 1 + len(others)))
        crossing = replace(design.crossing, fixed=tuple(each.term for each in terms))
        return replace(design, crossing=crossing, terms=tuple(terms))

    def _faults(self) -> list[str]:
        model, found = self.model, []
        centred = model.matrix - model.matrix.mean(axis=0)
        widest = quadratic_forms(centred, model.covariance).max()
        if not model.converged or (model.events is not None and widest > _UNBOUNDED**2):
            found.append(
                "The fit did not converge, or some estimate has no end, as when a group has no "
                "events. Allow it more iterations, or simplify the formula."
            )
        terms = np.linalg.matrix_rank(centred)
        if model.events is not None and model.events < _EVENTS_EACH * terms:
            found.append(
                f"With {model.events:,.0f} events, under {_EVENTS_EACH} for each coefficient, its "
                "standard errors are no guide to the tails. Drop terms, or fit a logistic or "
                "Poisson Model to the rows."
            )
        if model.is_serial:
            found.append(
                "Errors for serial correlation, such as Newey and West's, are too small unless the "
                "series is very long. Fit a model of that correlation, or cluster by long periods."
            )
        return found

    def _few_clusters(self, sample: Sample) -> list[str]:
        model, correction = self.model, self.model.sandwich and self.model.sandwich.correction
        if (clusters := model.clusters) is None or correction == "leverage":
            return []
        assert sample.rows is not None and sample.crossing is not None
        fewest = total = int(clusters.max()) + 1
        for factor in () if model.made_up else sample.crossing.factors:
            pairs = np.unique(sample.rows[0].labels(factor.name).codes * total + clusters)
            fewest = min(fewest, int(np.bincount(pairs // total).min()))
        needed = _CLUSTERS
        are_rows = total == len(clusters)
        if correction == "none" or (are_rows and not correction):
            # Each coefficient that is fitted between clusters takes one's share of the variance.
            between = sum(lies_within(clusters, each) for each in model.matrix.T)
            if between < total - 1:  # or else the clusters are fixed effects, and none is compared
                needed = max(needed, _AT_A_LEVEL * between)
        if total >= needed and fewest >= _AT_A_LEVEL:
            return []
        level = f", and {fewest:,} at one level" * (fewest < total)
        units, way = "clusters", "Model with a random term, or by Anova with cluster="
        if total >= _CLUSTERS and fewest >= _AT_A_LEVEL:
            way += ', or by GEE with cov_type="bias_reduced"'
        if are_rows:
            units, way = "rows", 'Model or Anova, or by least squares with cov_type="HC3"'
        return [
            f"Its standard errors need {needed:,} independent {units}, and {_AT_A_LEVEL} at each "
            f"level, but it has {total:,}{level}. For few, fit the rows by {way}."
        ]

    def _overdispersion(self) -> list[str]:
        from scipy.special import chdtrc

        pearson, df = self.model.pearson or (0.0, 1.0)
        if pearson < _WIDE * df or chdtrc(df, pearson) > FALSE_ALARMS:
            return []
        return [
            f"The counts vary {pearson / df:.2g} times as much as the model allows, so its errors "
            'are too small. Fit it with cov_type="HC0", or by negativebinomial().'
        ]


def _in_terms_of(basis: Floats, columns: Floats) -> Floats:
    """The weights that make each column from the basis, or a refusal if there are none."""
    lengths = np.linalg.norm(basis, axis=0).clip(1e-300)
    weights = np.linalg.lstsq(basis / lengths, columns, rcond=1e-12)[0] / lengths[:, None]
    left = np.linalg.norm(columns - basis @ weights, axis=0)
    if (left > _SAME_SPAN * np.linalg.norm(columns, axis=0)).any():
        raise _changed()
    return weights


def _changed() -> DataError:
    return DataError(
        "The model's own design does not match its terms. It needs an intercept and the lower "
        "terms of each interaction, its table must not have changed since the fit, and options "
        "may name the levels of its factors only."
    )
