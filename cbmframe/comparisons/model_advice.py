"""Where a `Model` would serve better than the robust estimators, and the call that fits it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from cbmframe.arrays import Bools
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.specification import Specification
from cbmframe.formula.rewriting import random_intercept
from cbmframe.formula.terms import Term, spelt
from cbmframe.means.family import Family
from cbmframe.means.variances.homogeneity import FALSE_ALARMS, bartlett_rejects
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample
from cbmframe.tables.labels import label_text
from cbmframe.tables.spelling import NUMBER

# Conventional, and for advice alone: the rows of a small group, and the df of a small sample.
_SMALL_GROUP, _FEW_DF = 15, 30
# The options that mean the same to a Model, with its defaults.
_CARRIED = {
    "compare": None,
    "contrasts": "auto",
    "control": None,
    "order": None,
    "min_effect": None,
    "scale": "difference",
    "null": 0.0,
    "alpha": 0.05,
    "beta": 0.05,
    "alternative": "two-sided",
    "multiplicity": "stepdown",
    "counts": None,
}
_WITHOUT_COUNTERPART = ("weights", "sigma", "wide", "as_published", "restrictions", "risk")
_CALL = re.compile(r'(Model|Anova)\("')
_RANDOM_TERM = re.compile(r"\([^()|]*\|[^()|]*\)")


def model_note(
    specification: Specification, sample: Sample, layout: Layout, family: Family, undecided: Bools
) -> Note | None:
    """The call, if a model mends a broken promise, or has more power where some row is open."""
    if not _has_counterpart(specification, sample, family):
        return None
    hint = sample.random_hint
    if hint is not None and hint.mends:
        reason = hint.mends
    elif specification.estimator == "Anova" and (weak := _weakness(sample, family, undecided)):
        reason = (
            f"With {weak}, a model has more power if its assumptions hold. Choose it before "
            "seeing the data"
        )
    else:
        return None
    random = [hint.terms] if hint is not None else _random_terms(specification)
    if random is None:
        return None
    call = _call(specification, layout, random)
    return Note("advice", f"{reason}: {call}")


def event_model_notes(specification: Specification, sample: Sample, layout: Layout) -> list[Note]:
    """The call that models the events, where adjusted totals were compared as measurements."""
    options, others = specification.options, set(specification.sampling.options) - {"counts"}
    law, margin = options["distribution"], options["min_effect"]
    if sample.sums is None or law not in ("binomial", "poisson") or not sample.modelled:
        return []
    if specification.estimator == "Model" or others or specification.paired:
        return []
    if len(specification.formula.right) < 2:
        return []
    added = {"distribution": law}
    if law == "poisson" and not isinstance(margin, str | None):  # a Model would read it as a ratio
        added["scale"] = options["scale"]
    reason = "The rows set the df here, not the events. A model of the events decides more"
    return [Note("caution", f"{reason}: {_call(specification, layout, [], **added)}")]


def _call(specification: Specification, layout: Layout, random: Sequence[str], **added: Any) -> str:
    options = added | _options(specification, layout)
    arguments = [_literal(_formula(specification, layout, random))]
    arguments += [f"{name}={_literal(value)}" for name, value in options.items()]
    return f"Model({', '.join(arguments)})"


def kept_options_note(specification: Specification, notes: Sequence[Note]) -> Note | None:
    """A model's checks know only its formula, so the calls that they offer lack its options."""
    given = specification.options
    names = [name for name, default in _CARRIED.items() if given.get(name, default) != default]
    if names and any(x.kind == "breach" and _CALL.search(x.text) for x in notes):
        rescaled = ", in the units of its outcome" if {"min_effect", "null"} & set(names) else ""
        return Note("advice", f"Carry {', '.join(names)} over to the new call{rescaled}.")
    return None


def _has_counterpart(specification: Specification, sample: Sample, family: Family) -> bool:
    """Whether these are rows of measurements, under options that a Model has too."""
    options, cells = specification.options, sample.observed
    if specification.estimator == "Model" or not sample.is_grouped or sample.sums is not None:
        return False
    if any(options[name] for name in (*_WITHOUT_COUNTERPART, "multipliers")):
        return False
    least, greatest = (np.fmin.reduce(x, axis=1) for x in (cells.least, -cells.greatest))
    return (
        options["variance"] in ("auto", "pooled")
        and options["distribution"] in ("auto", "normal")
        and options["multiplicity"] in ("equal", "stepdown", "fdr", "none")
        and not np.isnan(least).all()  # a table of summaries has no extremes
        and not ((least == 0) & (greatest == -1)).any()
        and not family.counted.any()
    )


def _weakness(sample: Sample, family: Family, undecided: Bools) -> str | None:
    estimates, cells = family.estimates, sample.observed
    is_skewed = family.hypotheses.are_differences and not estimates.is_student.all()
    if not undecided.any() or is_skewed or any(x.kind == "breach" for x in estimates.notes):
        return None
    if estimates.clustered:
        if sample.random_hint is not None:
            return "dropout"
        return "so few clusters" if estimates.df[undecided].min() < _FEW_DF else None
    # Between two groups, Welch's test is nearly the pooled one.
    if cells.count.shape[1] < 3 or np.median(cells.count) > _SMALL_GROUP:
        return None
    with np.errstate(all="ignore"):
        unequal = bartlett_rejects(cells.variance, cells.count - 1, FALSE_ALARMS / len(cells.count))
    return None if unequal.any() and not estimates.shared_variance else "groups this small"


def _random_terms(specification: Specification) -> list[str] | None:
    """Those that stand for the clusters and subjects; None if a fixed term has their place."""
    formula, sampling = specification.formula, specification.sampling
    if any(set(term.columns) == set(sampling.cluster) for term in formula.right):
        return None
    # As they were written, they keep their slopes and their inner units.
    written = _RANDOM_TERM.findall(formula.text) if formula.cluster else []
    units = [() if written else sampling.cluster, tuple(filter(None, [sampling.subject]))]
    return [*written, *(random_intercept(*x) for x in dict.fromkeys(units) if x)]


def _formula(specification: Specification, layout: Layout, random: Sequence[str]) -> str:
    formula = specification.formula
    left, right = formula.left[0], formula.right
    factors = {factor.name: factor.labels for factor, _ in layout.factors}
    outcomes = formula.text.partition("~")[0].strip()
    if left.name in factors:  # it was read as `group ~ y`
        outcomes, right = right[0].written(), (left, *right[1:])
    elif left.name == "." and len(layout.outcomes) <= 5:  # a Model might take more columns
        outcomes = " + ".join(map(spelt, layout.outcomes))

    def spelling(part: Term) -> str:
        labels = factors.get(part.name)
        is_number = labels is not None and NUMBER.fullmatch(label_text(labels[0])) is not None
        return part.written(as_levels=is_number or part.categorical)

    crossed = max((term.parts for term in right), key=len)
    inside = [term for term in right if set(term.parts) <= set(crossed)]
    terms = [":".join(map(spelling, term.parts)) for term in right]
    if len(inside) == 2 ** len(crossed) - 1 and right[0] == crossed[0]:
        others = [text for text, term in zip(terms, right, strict=True) if term not in inside]
        terms = [" * ".join(map(spelling, crossed)), *others]
    by = " + ".join(map(spelling, formula.by.parts)) if formula.by else ""
    return f"{outcomes} ~ {' + '.join([*terms, *random])}{by and ' | '}{by}"


def _options(specification: Specification, layout: Layout) -> dict[str, Any]:
    """Those that make a Model ask the same questions."""
    given = dict(specification.options)
    if given["multiplicity"] == "equal":
        del given["multiplicity"]
    if given.get("contrasts", "auto") == "auto":  # to a Model, that means all pairs
        owns = [each for x in layout.terms for each in zip(x.factors, x.own, strict=True)]
        owns = owns or [(layout.factors[0][0], layout.contrasts)]
        steps = {x.name: own.kind for x, own in owns if own.kind == "successive" and len(own) > 1}
        given["contrasts"] = (steps if layout.terms else steps and "successive") or "auto"
    return {name: given[name] for name, x in _CARRIED.items() if given.get(name, x) != x}


def _literal(value: Any) -> str:
    """A value as Python that needs no import."""
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_literal(key)}: {_literal(x)}' for key, x in value.items())}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_literal, value))}]"
    if value is None or type(value) in (bool, int):
        return repr(value)
    text = label_text(value)
    if isinstance(value, float | np.number):
        return text
    return repr(text) if '"' in text or "'" in text else f'"{repr(text)[1:-1]}"'
