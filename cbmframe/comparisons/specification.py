"""All that an estimator's options say, in a form that fits, plans and monitors can act on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from cbmframe.arrays import ByGroup, Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.outcomes import OutcomeOptions, each_outcome, values_of
from cbmframe.comparisons.terms import factorial_contrasts
from cbmframe.errors import DataError, FormulaError, OptionError, listed, quoted
from cbmframe.formula.parser import Formula
from cbmframe.formula.roles import PLAIN, Sampling
from cbmframe.formula.terms import Term
from cbmframe.limits import check_cells, check_comparisons
from cbmframe.means import contrasts as make
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.laws.discrete import Counted
from cbmframe.means.policy import HIGHER, LOWER
from cbmframe.means.procedure import Procedure
from cbmframe.means.variances.published import SplitSample, Stein
from cbmframe.notes import Note, notes_of
from cbmframe.reduction.cells import cells_of
from cbmframe.reduction.records import Request
from cbmframe.support import Declared, needs_rows
from cbmframe.tables.factors import by_group, positions
from cbmframe.tables.labels import Factor, find_labels, label_text, match_label, objects

ContrastName: TypeAlias = Literal["auto", "successive", "all", "control", "trend", "monotone"]
NamedContrasts: TypeAlias = Mapping[str, Mapping[Any, float]]


@dataclass(frozen=True)
class ContrastChoice:
    """One mean, or the second of two groups against the first."""

    control: object = None

    #: Whether each analysis has an ANOVA's verdict, or else just its one decision.
    is_anova: ClassVar[bool] = False

    def named_groups(self) -> list[object]:
        """The groups that the choice mentions."""
        return [] if self.control is None else [self.control]

    def among(self, group: Factor | None, analyses: int, notes: list[Note]) -> Contrasts:
        """The contrasts among these groups. Anything the user should know goes in `notes`."""
        if group is None:
            return make.single_mean()
        if len(group.labels) != 2:
            raise DataError(
                f"A directional test compares two groups, but {quoted(group.name)} has "
                f"{len(group.labels):,}: {listed(map(label_text, group.labels))}. Use Anova (the "
                "anova command), or keep the rows of two."
            )
        if self.control is not None:
            return make.versus_control(2, match_label(group, self.control, "control"))
        return make.successive(2)

    def among_levels(self, factor: Factor, notes: list[Note]) -> Contrasts:
        """The contrasts among the levels of one factor of several."""
        return self.among(factor, 1, notes)


@dataclass(frozen=True)
class AnovaContrasts(ContrastChoice):
    """Contrasts among any number of groups."""

    kind: ContrastName | NamedContrasts = "auto"

    is_anova: ClassVar[bool] = True

    def named_groups(self) -> list[object]:
        if isinstance(self.kind, str):
            return super().named_groups()
        return [label for weights in self.kind.values() for label in weights]

    def among(self, group: Factor | None, analyses: int, notes: list[Note]) -> Contrasts:
        assert group is not None
        k, kind = len(group.labels), self.kind
        if not isinstance(kind, str):
            return _custom(kind, group)
        if self.control is not None:
            return make.versus_control(k, match_label(group, self.control, "control"))
        if kind == "all" or (kind == "auto" and not group.ordered):
            check_comparisons(
                analyses * k * (k - 1) // 2,
                f"{quoted(group.name)} has {k:,} groups, and all pairs are compared. Check that "
                "it is not an id column, or name a reference group with control=.",
            )
            if kind == "auto" and k > 2:
                notes.append(
                    Note(
                        "background",
                        f"The groups of {quoted(group.name)} have no order, so all pairs are "
                        "compared. If they have one, give it with order= to compare successive "
                        "groups.",
                    )
                )
            return make.all_pairs(k)
        if not group.ordered:
            raise OptionError(
                f'contrasts="{kind}" needs ordered groups, and alphabetical order is no guide for '
                f"{quoted(group.name)} ({listed(map(label_text, group.labels))}). List them from "
                "first to last with order=."
            )
        if kind == "monotone":
            check_cells(analyses * k**3 // 20, 'Use contrasts="trend" for so many groups.')
            return _monotone(group, np.ones(k))
        return make.trend(k) if kind == "trend" else make.successive(k)

    def among_levels(self, factor: Factor, notes: list[Note]) -> Contrasts:
        # Two levels have one difference, whatever kind was asked of all the factors.
        is_pair = len(factor.labels) == 2 and isinstance(self.kind, str)
        return (replace(self, kind="auto") if is_pair else self).among(factor, 1, notes)


def _monotone(factor: Factor, sizes: Floats) -> Contrasts:
    return make.monotone(list(map(label_text, factor.labels)), sizes)


def _by_size(
    contrasts: Contrasts, factor: Factor, count: Floats | None, notes: list[Note]
) -> Contrasts:
    """Monotone contrasts weighted by the rows of each level, which are shaped (analysis, level)."""
    if contrasts.kind != "monotone" or count is None:
        return contrasts
    sizes = np.maximum(count.sum(axis=0), 1)
    if not np.allclose(count, np.outer(count.sum(axis=1), sizes / sizes.sum())):
        text = f"Each {factor.name} is weighted by its size in all the analyses together."
        notes.append(Note("reading", text))
    return _monotone(factor, sizes)


def _custom(contrasts: NamedContrasts, group: Factor) -> Contrasts:
    matrix = np.zeros((len(contrasts), len(group.labels)))
    for row, (name, weights) in zip(matrix, contrasts.items(), strict=True):
        row[positions(f"The contrast {quoted(name)}", weights, group)] = [*weights.values()]
    return make.weighted("custom", tuple(contrasts), matrix)


@dataclass(frozen=True)
class Specification:
    """Options that name labels are not yet in `procedure`: see `procedure_for`.

    `idle` says why each of some options has no effect. `options` holds them all, for saving.
    `contrasts` are the first factor's, and `factor_contrasts` each one's by name. `chosen_columns`
    are those that control or contrasts name. `in_models` takes the place of the procedure's
    fitter where the data need a linear model, if any method can. With `by_term`, each term has its
    own alpha and beta.
    """

    estimator: str
    given_formula: Formula | None
    order: Sequence[object] | None
    paired: str | None
    contrasts: ContrastChoice
    outcomes: OutcomeOptions
    procedure: Procedure
    idle: Mapping[str, str]
    options: Mapping[str, Any]
    factor_contrasts: Mapping[str, ContrastChoice] = field(default_factory=dict)
    chosen_columns: tuple[str, ...] = ()
    sampling: Sampling = PLAIN
    in_models: Fitter | None = None
    by_term: bool = False

    @property
    def formula(self) -> Formula:
        if self.given_formula is None:
            raise FormulaError(f"This needs a formula, as in {self.estimator}('y ~ group').")
        return self.given_formula

    @property
    def request(self) -> Request:
        """What the analysis needs from the data."""
        request = Request(self.formula, self.order, self.paired, self.sampling)
        laws = values_of(self.outcomes.law)
        law = next((each.name for each in laws if isinstance(each, Counted)), None)
        request = replace(request, success=self.options["success"], law=law)
        request = replace(request, in_memory=needs_rows(self.supports))
        if law and any(term.quotient for term in self.formula.left):
            left = self.formula.left
            own = self.outcomes.laws_of(objects([term.name for term in left]), self.formula)
            counted = (t for t, each in zip(left, own, strict=True) if isinstance(each, Counted))
            request = replace(request, totals=tuple(t.name for t in counted if t.quotient))
        return self.procedure.fitter.extend(request)

    @property
    def supports(self) -> Declared:
        """Where each chosen method works."""
        procedure, options = self.procedure, self.options
        return [
            *self.sampling.supports,
            ("this multiplicity", procedure.multiplicity.support),
            (f'rule="{procedure.policy.rule}"', procedure.policy.support),
            (f'variance="{options.get("variance")}"', procedure.fitter.support),
            *self.outcomes.supports,
        ]

    def with_ratio(self, name: str, *, on_link: bool = True) -> "Specification":
        """With its ratios called `name`. On a log or logit link, they are exp(contrast)."""
        outcomes = replace(self.outcomes, ratio_name=name, on_link=on_link)
        procedure = replace(self.procedure, hypotheses=outcomes.common(self.given_formula)[0])
        return replace(self, outcomes=outcomes, procedure=procedure)

    def refuse_sampling(self, what: str, advice: str) -> None:
        """Refuse clusters, subjects, weights and counts, for something that has no rows."""
        if given := self.sampling.options:
            raise OptionError(f"{what} cannot take {given[0]}= here. {advice}")

    def layout(
        self,
        outcomes: Sequence[str],
        group: Factor | None,
        by: Factor | None,
        notes: list[Note],
        count: Floats | None = None,
    ) -> Layout:
        """The comparisons that these labels give. `count` holds each analysis's group sizes."""
        analyses = len(outcomes) * (1 if by is None else len(by.labels))
        cells = cells_of(group)
        if cells is None:
            self._check_chosen([] if group is None else [group.name])
            contrasts = self.contrasts.among(group, analyses, notes)
            if group is not None:
                contrasts = _by_size(contrasts, group, count, notes)
            return Layout(by, objects(outcomes), group, contrasts)
        places = sorted({place for term in cells.crossing.compared for place in term.factors})
        factors = {place: cells.factors[place] for place in places}
        self._check_chosen([factor.name for factor in factors.values()])
        own = {
            place: self.factor_contrasts[factor.name].among_levels(factor, notes)
            for place, factor in factors.items()
        }
        for place, factor in factors.items():
            if count is not None and own[place].kind == "monotone":
                levels = np.moveaxis(count.reshape(analyses, *cells.shape), 1 + place, 1)
                sizes = levels.reshape(analyses, len(factor.labels), -1).sum(axis=2)
                own[place] = _by_size(own[place], factor, sizes, notes)
        return Layout(by, objects(outcomes), cells, *factorial_contrasts(cells, own, analyses))

    def _check_chosen(self, compared: list[str]) -> None:
        for name in self.chosen_columns:
            if name not in compared:
                raise OptionError(
                    f"control or contrasts names {quoted(name)}, whose levels are not compared. "
                    f"Add it to compare=, as in compare={[*compared, name]}."
                )

    def procedure_for(self, layout: Layout) -> Procedure:
        """The procedure, with the options that name labels put in the layout's order."""
        procedure = self.procedure
        hypotheses, law = self.outcomes.among(layout, self.given_formula)
        _check_hypotheses(hypotheses, procedure, layout)
        return Procedure(
            hypotheses,
            procedure.policy,
            procedure.fitter.for_groups(partial(self._by_cell, layout)),
            law,
            procedure.multiplicity.for_rows(layout.weights_by_row),
            _families(layout) if self.by_term else None,
        )

    def _by_cell(self, layout: Layout, name: str, value: ByGroup) -> Floats:
        """An option for each group; or, where it names outcomes, a column with each analysis's."""
        group = layout.group if self.paired is None else None
        if not isinstance(value, Mapping):
            return by_group(name, value, group)
        of_groups = group is not None and min(find_labels(group.labels, list(value))) >= 0
        if of_groups or (group is not None and max(find_labels(layout.outcomes, list(value))) < 0):
            return by_group(name, value, group)
        terms: list[Term | None] = [None] * len(layout.outcomes)
        values = np.array(each_outcome(name, value, np.nan, layout.outcomes, terms))
        if np.isnan(values).any():
            missing = listed(map(label_text, layout.outcomes[np.isnan(values)]))
            raise OptionError(f"{name} needs a value for every outcome. Add {missing}.")
        return np.tile(values, layout.shape[0])[:, None]


def _families(layout: Layout) -> Ints:
    """For each contrast, its term. A simple effect's levels are one family."""
    names = [each.term.name for each in layout.terms]
    return np.unique(names, return_inverse=True)[1][layout.term_of]


def _check_hypotheses(hypotheses: Hypotheses, procedure: Procedure, layout: Layout) -> None:
    """Refuse scales and margins that these comparisons or the papers' variants cannot have."""
    if hypotheses.is_ratio_of_means.any():
        uneven = (t for t in layout.terms if t.is_interaction or t.slope or t.kind == "trend")
        if hypotheses.ratio_name and (layout.contrasts.kind == "trend" or any(uneven)):
            raise OptionError(
                f"An interaction, a slope or a trend is no {hypotheses.ratio_name}. Name only "
                'factors in compare=, as in compare="a" or compare="a | b", or use scale="odds".'
            )
        if layout.group is None:
            raise OptionError(
                'A ratio, which scale="ratio" or a min_effect in percent asks for, needs a '
                "reference group. For one mean, give null and min_effect in the outcome's units."
            )
        if crossed := [term.name for term in layout.terms if term.is_interaction or term.slope]:
            raise OptionError(
                f"The interaction {quoted(crossed[0])} is no ratio of two means. Write "
                "'y ~ a | b' for a ratio at each level of b, or name only the factors in compare=. "
                "For a positive outcome, 'log(y) ~ a * b' gives ratios of ratios."
            )
        if "trend" in (layout.contrasts.kind, *(term.kind for term in layout.terms)):
            raise OptionError(
                "A trend is no ratio of two means. Take the outcome's logarithm, as in "
                "'log(y) ~ dose', for the ratio of the last fitted group to the first."
            )
    policy = procedure.policy
    partly = hypotheses.has_margin.ndim > 0
    if partly and policy.priors[LOWER] != policy.priors[HIGHER]:
        raise OptionError("With unequal priors, give min_effect for every outcome or for none.")
    plain = hypotheses.are_differences and not (partly or hypotheses.is_lopsided)
    published = isinstance(procedure.fitter, SplitSample | Stein)
    if not plain and (published or policy.multipliers is not None):
        raise OptionError(
            'Given multipliers, variance="split" and variance="stein" are for differences, with '
            "a min_effect that is one number or none. Leave that option out."
        )


def idle_notes(idle: Mapping[str, str]) -> tuple[Note, ...]:
    """Notes on options that were given, but that have no effect, from the reason for each."""
    texts = (f"The option {name} has no effect here: {reason}." for name, reason in idle.items())
    return notes_of("option", texts)
