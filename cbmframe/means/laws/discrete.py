"""Binomial and Poisson outcomes: their detection, their totals, and their overdispersion.

The tests are in `events`. Where a chi-square test of Fisher's index of dispersion rejects the law,
variances are multiplied by that index, as in quasi-likelihood (Wedderburn, 1974).
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.errors import DataError, OptionError, quoted
from cbmframe.kernels.events import OWN_GATE, POOLED_GATE, excess_score
from cbmframe.means.effects import normal_quantile
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.laws.base import Estimate, Law, never_equal
from cbmframe.means.laws.events import EventLaw, EventPivot, reference_first
from cbmframe.means.laws.rare_events import checked_by_counts
from cbmframe.notes import Note, NoteKind
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Sample
from cbmframe.support import EVERYWHERE, Support

TITLES = {"binomial": "binomial", "poisson": "Poisson"}
INDEPENDENT = {
    "binomial": "independent trials",
    "poisson": "independent Poisson counts",
    None: "independent rows",
}
NEVER_EQUAL = (
    'Rates are never "equal" without min_effect. Set it to the smallest difference that matters, '
    'such as 0.01, or "10%" for a lift.'
)
WIDE_MARGIN = (
    'min_effect is wider than the whole range of {outcomes}, from 0 to 1, so "equal" would say '
    'nothing. Give each outcome its own, as in min_effect={"name": 0.01}.'
)
_DETECTED = "The values of {outcomes} are 0 or 1, so binomial tails replace Student's."
_ADJUSTED = (
    "Exact {law} tails cannot allow for {terms}, so the rows are compared as measurements, "
    "with a guard against their skew."
)
_OVERDISPERSED = (
    "Rows vary more than {law} counts do in {{which}}, up to {most:.2g} times in variance, so "
    "the errors are widened."
)
_NOT_THE_LAW = (
    "Rows vary more than {law} counts can in {{which}}, up to {most:.2g} times in variance. The "
    "errors were widened, but that law does not hold. {way}"
)
_BLOCKS_OR_UNITS = (
    "If blocks explain it, keep distribution and add them to a fixed test's formula. Otherwise "
    "leave distribution out, and give a row for each independent unit."
)
_LOOKS_BINARY = (
    'These means and SDs could be those of a 0/1 outcome. If they are, add distribution="binomial".'
)

# Conventional: the level of the test that withdraws the promise, and the least index that does.
_LEVEL, _LEAST_DISPERSION = 0.005, 1.1
# Conventional: what rounding in a summary may do to the events, and relatively to the variance.
_ROUNDED_EVENTS, _ROUNDED_VARIANCE = 0.05, 0.25


class EventCounts(NamedTuple):
    """Shaped (analysis, group). `dispersion` is the rows' variance over the law's, on `df`.

    `variance` is that of the events under the law.
    """

    events: Floats
    sizes: Floats
    variance: Floats
    dispersion: Floats
    df: Floats


@dataclass(frozen=True)
class Counted(Law):
    """Counts of events. Where least squares adjusts the means, the law is `otherwise`."""

    support: ClassVar[Support] = EVERYWHERE
    otherwise: Law

    name: ClassVar[EventLaw]

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        sample = question.sample
        self._check(sample, analyses)
        exact = analyses & _has_exact_tails(sample)
        if (rest := analyses & ~exact).any():
            terms = "pairs of totals" if sample.is_paired else "covariates, clusters or weights"
            text = _ADJUSTED.format(law=TITLES[self.name], terms=terms)
            estimates = self.otherwise.apply(estimates, question, rest)
            estimates = _as_measurements(estimates, question, rest, self.name)
            estimates = estimates.noting(Note("caution", text))
        if exact.any():
            estimates = _with_pivot(estimates, question, exact, self.name)
        return estimates.noting(_wide_margins(question, analyses & (self.name == "binomial")))

    def errors_of_means(self, sample: Sample, errors: Floats) -> Floats:
        counts = _counts(sample, self.name)
        events, sizes, factor = (
            each.reshape(-1, 1) for each in (*counts[:2], dispersion_of(counts)[0])
        )
        own = replace(EventPivot.of(events, sizes, self.name), dispersion=factor).point()[1]
        return np.where(_has_exact_tails(sample)[:, None], own.reshape(errors.shape), errors)

    def _check(self, sample: Sample, analyses: Bools) -> None:
        fits = _are_totals(sample, self.name) | (~_is_quotient(sample) & self._fits(sample))
        if (faulty := analyses & ~fits).any():
            analysis = int(faulty.argmax())
            outcome = sample.outcomes[analysis % len(sample.outcomes)]
            if sample.sums is None and _is_summary(sample):
                raise DataError(
                    f'With distribution="{self.name}", n × mean must be a whole number of events, '
                    "and any sd must be one that such counts can have. If the figures are rounded, "
                    "give the totals to fit(), as in 'events / n ~ group'."
                )
            raise not_events(outcome, self.name, bool(_is_quotient(sample)[analysis]))

    def _fits(self, sample: Sample) -> Bools:
        """The analyses whose rows this law could have given."""
        raise NotImplementedError


@dataclass(frozen=True)
class Binomial(Counted):
    """Each row is one trial, or holds the totals of several."""

    name: ClassVar[EventLaw] = "binomial"

    def for_shares(
        self, estimates: Estimates, question: Question, analyses: Bools, estimate: Estimate
    ) -> Estimates:
        sample = question.sample
        totals = analyses & _is_quotient(sample) & _has_exact_tails(sample)
        if not totals.any():
            return estimates
        events, trials = _counts(sample, self.name)[:2]
        rate = events / trials
        cells = Moments.of(trials, rate, np.sqrt(events * (1 - rate) / (trials - 1)))
        found = estimate(
            replace(sample, observed=cells, compared=cells, sums=None), question.contrasts
        )
        rows = totals.repeat(len(question.contrasts))
        return replace(
            estimates,
            **{
                name: np.where(rows, getattr(found, name), getattr(estimates, name))
                for name in ("estimate", "se", "df", "n")
            },  # type: ignore[arg-type]
        )

    def _fits(self, sample: Sample) -> Bools:
        return _is_binary(sample, reported=True)


@dataclass(frozen=True)
class Poisson(Counted):
    """Each row counts the events of one unit, or those of its exposure."""

    name: ClassVar[EventLaw] = "poisson"

    def for_shares(
        self, estimates: Estimates, question: Question, analyses: Bools, estimate: Estimate
    ) -> Estimates:
        # Totals do not keep the rows' spread, so both take the law's.
        self._check(question.sample, analyses)
        exact = analyses & _has_exact_tails(question.sample)
        return _with_pivot(estimates, question, exact, self.name) if exact.any() else estimates

    def _fits(self, sample: Sample) -> Bools:
        cells = sample.observed
        fits = (cells.mean >= 0) & ~(cells.least < 0)
        fits &= ~(cells.least % 1 > 0) & ~(cells.greatest % 1 > 0)
        if not sample.modelled:
            events, summary = cells.count * cells.mean, np.isnan(cells.least)
            fits &= _is_whole(events, np.where(summary, _ROUNDED_EVENTS, 0.0))
            fits &= summary | _is_whole(cells.squares + events * cells.mean)
        return np.asarray((fits | (cells.count == 0)).all(axis=1))


@dataclass(frozen=True)
class Detected(Law):
    """Binomial for outcomes of 0 and 1, and `otherwise` for the rest."""

    support: ClassVar[Support] = EVERYWHERE
    otherwise: Law

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        first = question.sample.observed.greatest[:, 0]
        if np.count_nonzero(first > 1) == len(first):  # as most measurements show at once
            return self.otherwise.apply(estimates, question, analyses)
        binary = analyses & _looks_binomial(question)
        if not binary.any():
            if question.sample.group is not None and _is_rounded_binary(question.sample):
                estimates = estimates.noting(Note("caution", _LOOKS_BINARY))
            return self.otherwise.apply(estimates, question, analyses)
        exact = binary & _has_exact_tails(question.sample)
        if (rest := analyses & ~exact).any():
            estimates = self.otherwise.apply(estimates, question, rest)
            estimates = _as_measurements(estimates, question, binary & rest, "binomial")
        if exact.any():
            estimates = _with_pivot(estimates, question, exact, "binomial")
        # Where that is true of every outcome, the summary already names the tails.
        kind: NoteKind = "background" if exact.all() else "correction"
        note = Note(kind, _DETECTED, exact.repeat(len(question.contrasts)))
        return estimates.noting(note, _wide_margins(question, binary))


def not_events(outcome: str, law: EventLaw, is_quotient: bool) -> DataError:
    """The refusal of values that the law cannot give."""
    wanted = {
        ("binomial", False): "0 or 1 in every row. Of two other values, name the one that counts "
        "with success=. For totals, write 'events / trials ~ group'",
        ("binomial", True): "whole numbers, with events from 0 up to the trials in every row",
        ("poisson", False): "a whole number of 0 or more in every row. For a rate, write "
        "'events / exposure ~ group'",
        ("poisson", True): "a whole number of 0 or more over an exposure of 0 or more in every row",
    }[law, is_quotient]
    return DataError(
        f'With distribution="{law}", {quoted(outcome)} must be {wanted}. If it is a measurement, '
        "leave distribution out."
    )


def _is_quotient(sample: Sample) -> Bools:
    if sample.sums is None:
        return np.zeros(len(sample.observed.count), np.bool_)
    return ~np.isnan(sample.sums.denominator[:, 0])


def _has_exact_tails(sample: Sample) -> Bools:
    return ~(_is_quotient(sample) & sample.is_paired) & (not sample.modelled)


def _is_whole(values: Floats, slack: Floats | float = 0.0) -> Bools:
    return np.abs(values - values.round()) <= 1e-6 + 1e-10 * np.abs(values) + slack


def _are_totals(sample: Sample, law: EventLaw) -> Bools:
    if (sums := sample.sums) is None:
        return _is_quotient(sample)
    fits = (sums.least_numerator >= 0) & (sums.least_denominator >= 0)
    if law == "binomial":
        fits &= sums.least_rest >= 0
    if not sample.modelled:
        # Fractions hardly ever leave both a sum and a sum of squares whole.
        fits &= _is_whole(sums.numerator) & _is_whole(sums.numerator_squares)
        if law == "binomial":
            fits &= _is_whole(sums.denominator) & _is_whole(sums.denominator_squares)
    return _is_quotient(sample) & (fits | (sample.observed.count == 0)).all(axis=1)


def _is_binary(sample: Sample, *, reported: bool) -> Bools:
    """Values from 0 to 1 with the most variance that their mean allows can only be 0 and 1.

    A summary has no extremes, and the figures in one that is `reported` may have been rounded.
    """
    cells = sample.observed
    with np.errstate(invalid="ignore"):
        summary = np.isnan(cells.least)
        fits = summary | (_is_0_or_1(cells.least) & _is_0_or_1(cells.greatest))
        if not sample.modelled and (fits | (cells.count == 0)).all(axis=1).any():
            events, rounded = cells.count * cells.mean, summary & reported
            most = events * (1 - cells.mean)
            slack = np.where(rounded, _ROUNDED_VARIANCE, 1e-7) * most
            fits &= np.abs(cells.squares - most) <= 1e-9 + slack
            fits &= _is_whole(events, np.where(rounded, _ROUNDED_EVENTS, 0.0))
    return np.asarray((fits | (cells.count == 0)).all(axis=1))


def _is_0_or_1(values: Floats) -> Bools:
    return (values == 0) | (values == 1)


def _is_rounded_binary(sample: Sample) -> bool:
    is_summary = bool(sample.outcomes) and sample.sums is None and _is_summary(sample)
    return is_summary and bool(_is_binary(sample, reported=True).all())


def _is_summary(sample: Sample) -> bool:
    return bool(np.isnan(sample.observed.least).all())


def _looks_binomial(question: Question) -> Bools:
    sample = question.sample
    binary = _is_binary(sample, reported=False) & ~_is_quotient(sample) & bool(sample.outcomes)
    if not binary.any():
        return binary
    # A constant shows nothing of its law, unless the outcome is 0/1 at every label after '|'.
    always = binary.reshape(-1, len(sample.outcomes)).all(axis=0)
    mean = np.nan_to_num(sample.observed.mean, nan=0.5)
    varies = (mean > 0).any(axis=1) & (mean < 1).any(axis=1)
    binary &= varies | np.resize(always, len(binary))
    if sample.group is None:
        # Against 0, a change that happens to show no −1 would be claimed from a single 1.
        binary &= (question.hypotheses.null > 0) & (question.hypotheses.null < 1)
    return binary


def _wide_margins(question: Question, analyses: Bools) -> Note:
    hypotheses, weights = question.hypotheses, question.contrasts.weights
    least, most = np.minimum(weights, 0).sum(axis=1), np.maximum(weights, 0).sum(axis=1)
    rows = analyses.repeat(len(weights))
    least = np.resize(least - question.sample.is_paired, len(rows))
    wide = (hypotheses.low <= least) & (hypotheses.high >= np.resize(most, len(rows)))
    return Note("caution", WIDE_MARGIN, rows & wide)


def _as_measurements(
    estimates: Estimates, question: Question, analyses: Bools, law: EventLaw
) -> Estimates:
    """What is still known of counts, in the marked analyses that have no exact tails."""
    sample, contrasts = question.sample, question.contrasts
    marked = analyses.repeat(len(contrasts))
    if marked.any() and sample.modelled:
        groups = sample.observed.count.shape[1]
        of_means = np.resize((contrasts.groups < groups).all(axis=1), len(marked))  # not of slopes
        plain = _pivot(replace(question, contrasts=contrasts.of_groups(groups)), law)
        estimates = checked_by_counts(estimates, marked & of_means, plain)
    estimates = replace(estimates, of_counts=estimates.of_counts | marked)
    return never_equal(estimates, marked & ~question.hypotheses.has_margin)


def _counts(sample: Sample, law: EventLaw) -> EventCounts:
    cells, is_quotient = sample.observed, _is_quotient(sample)[:, None]
    events, sizes, squares, size_squares = (
        cells.count * cells.mean,
        cells.count,
        cells.squares,
        cells.count,
    )
    if (sums := sample.sums) is not None:
        events = np.where(is_quotient, sums.numerator, events)
        sizes = np.where(is_quotient, sums.denominator, sizes)
        size_squares = np.where(is_quotient, sums.denominator_squares, size_squares)
        squares = squares * (sizes / cells.count) ** 2
    events, sizes = events.round(), sizes.round() if law == "binomial" else sizes
    unit = events / sizes
    if law == "binomial":
        unit *= (sizes - events) / (sizes - 1)
    index = squares / (unit * (sizes - size_squares / sizes))
    df = sizes**2 / size_squares - 1
    if sample.is_paired and law == "poisson":  # given a pair's sum, its gap has that variance
        index = np.tile(sample.compared.variance / unit.sum(axis=1, keepdims=True), 2)
        df = df / 2
    known = np.isfinite(index) & (cells.count > 1) & (is_quotient | (law == "poisson"))
    return EventCounts(events, sizes, *np.where(known, [unit * sizes, index, df], 0.0))


def dispersion_of(counts: EventCounts, gate: float = POOLED_GATE) -> tuple[Floats, Floats]:
    """The factor on each group's variance, and its df: 1 and ∞ where the law is not in doubt."""
    total = counts.df.sum(axis=1, keepdims=True)
    pooled = (counts.dispersion * counts.df).sum(axis=1, keepdims=True) / total
    alone = (excess_score(counts.dispersion, counts.df) > OWN_GATE) & (counts.dispersion > pooled)
    doubted = (excess_score(pooled, total) > gate) | alone.any(axis=1, keepdims=True)
    # A group that happens to look quiet is no safer for it.
    factor = np.maximum(np.maximum(counts.dispersion, pooled), 1.0)
    return np.where(doubted, factor, 1.0), np.where(doubted, np.maximum(total, 1.0), np.inf)


def rejects_law(counts: EventCounts, analyses: Bools) -> Bools:
    """The dispersion test by group and overall, with Bonferroni's correction."""
    chi_square, df, rows, variance = (
        np.hstack([each, each.sum(axis=1, keepdims=True)])
        for each in (counts.dispersion * counts.df, counts.df, counts.df + 1, counts.variance)
    )
    # Sparse counts skew the chi-square as fewer df would.
    stretch = 1 + rows / (2 * variance)
    score = excess_score(1 + (chi_square / df - 1) * stretch, df / stretch**2)
    level = _LEVEL / analyses.sum()
    limits = np.full(df.shape[1], normal_quantile(level / 2 / df.shape[1]))
    limits[-1] = normal_quantile(level)
    return np.asarray(((score > limits) & (chi_square > _LEAST_DISPERSION * df)).any(axis=1))


def event_totals(sample: Sample, estimates: Estimates) -> tuple[EventLaw, Floats, Floats] | None:
    """The law, and each group's events and trials or exposure, if one law judged every row."""
    own = [(rows, pivot) for rows, pivot in estimates.pivots if isinstance(pivot, EventPivot)]
    laws = {pivot.law for _, pivot in own}
    if len(laws) != 1 or sum(len(rows) for rows, _ in own) < estimates.usable.sum():
        return None
    with np.errstate(all="ignore"):
        counts = _counts(sample, law := laws.pop())
    return law, np.nan_to_num(counts.events), np.nan_to_num(counts.sizes)


def _pivot(question: Question, law: EventLaw) -> EventPivot:
    """The pivot of every comparison, whether or not its analysis follows the law."""
    sample = question.sample
    groups, weights = reference_first(question.contrasts, paired=sample.is_paired)
    counts = _counts(sample, law)
    factor, df = dispersion_of(counts)
    events, sizes, factor = (
        each[:, groups].reshape(-1, groups.shape[1]) for each in (*counts[:2], factor)
    )
    both = np.full(len(events), np.nan)
    if sample.is_paired and law == "binomial":
        gaps = sample.compared
        discordant = (gaps.squares + gaps.count * gaps.mean**2).ravel().round()
        both = (events.sum(axis=1) - discordant) / 2
    weights = np.tile(weights, (len(df), 1))
    return EventPivot(events, sizes, weights, both, factor, df.repeat(len(groups)), law)


def _with_pivot(
    estimates: Estimates, question: Question, analyses: Bools, law: EventLaw
) -> Estimates:
    pivot = _pivot(question, law)
    marked = analyses.repeat(len(question.contrasts))
    rows = np.flatnonzero(marked & (pivot.sizes > 0).all(axis=1))
    pivot = pivot.take(rows)
    _check_null(np.broadcast_to(question.hypotheses.null, marked.shape)[rows], pivot)
    size = pivot.effective_size()
    if (breadth := question.contrasts.breadth) is not None:
        size = size * breadth[rows % len(breadth)]
    estimates = estimates.replacing(rows, pivot, *pivot.point(), pivot.df, size)
    widened = np.zeros(len(marked), np.bool_)
    widened[rows] = np.isfinite(pivot.df)
    if analyses.all():
        assumes = INDEPENDENT[None if widened.any() else law]
        estimates = replace(estimates, basis=f"{TITLES[law]} tails", assumes=assumes)
    if not widened.any():
        return estimates
    rejected = rejects_law(_counts(question.sample, law), analyses).repeat(len(question.contrasts))
    return estimates.noting(*dispersion_notes(law, pivot.dispersion.max(), widened, rejected))


def dispersion_notes(
    law: EventLaw, most: float, widened: Bools, rejected: Bools, way: str = _BLOCKS_OR_UNITS
) -> list[Note]:
    """What is said of comparisons whose variances were multiplied, by up to `most`."""
    words = {"law": TITLES[law], "most": most, "way": way}
    return [
        Note("correction", _OVERDISPERSED.format(**words), widened & ~rejected),
        Note("breach", _NOT_THE_LAW.format(**words), widened & rejected),
    ]


def _check_null(null: Floats, pivot: EventPivot) -> None:
    least, most = pivot.bounds()
    if pivot.events.shape[1] == 1 and (wrong := (null < least) | (null > most)).any():
        span = "from 0 to 1" if pivot.law == "binomial" else "of 0 or more"
        raise OptionError(f"null must be a rate {span} here, not {null[wrong.argmax()]:g}.")
