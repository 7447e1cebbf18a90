"""The whole way from a sample to a family that can be decided."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Hypotheses, Question
from cbmframe.means.family import Family
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.laws.base import Law
from cbmframe.means.laws.lattice import Resolution
from cbmframe.means.multiplicity.shares import Multiplicity, with_shared_multipliers
from cbmframe.means.policy import UNDECIDED, Policy
from cbmframe.means.rule import Decisions
from cbmframe.means.scales import rescaling_of
from cbmframe.reduction.records import Sample


@dataclass(frozen=True)
class Procedure:
    """The statistical choices, each made once from the options.

    Where each term has its own alpha and beta, `terms` numbers each contrast's.
    """

    hypotheses: Hypotheses
    policy: Policy
    fitter: Fitter
    law: Law
    multiplicity: Multiplicity
    terms: Ints | None = None

    def family_of_estimates(self, estimates: Estimates, loadings: Floats | None = None) -> Family:
        """The family of estimates that were made elsewhere."""
        return _with_multipliers(replace(self._shared(estimates, None), loadings=loadings))

    def fit(self, sample: Sample, contrasts: Contrasts) -> Fitted:
        """Fit the sample, for the smallest share of the error rates that a comparison may get."""
        size = len(sample.compared.count) * len(contrasts)
        tail = self._shares(size).min() * min(self.policy.bounds())
        with np.errstate(all="ignore"):
            return self.fitter.fit(sample, contrasts, tail)

    def _shares(self, size: int) -> Floats:
        if self.terms is None:
            return self.multiplicity.shares(size)
        shares, terms = np.empty(size), np.resize(self.terms, size)
        for term, rows in enumerate(np.bincount(terms).tolist()):
            shares[terms == term] = self.multiplicity.shares(rows)
        return shares

    def _by_term(self, family: Family) -> Iterator[tuple[Bools, Family]]:
        """Each term's rows, and the family in which no others can be computed."""
        assert self.terms is not None
        for term in range(self.terms.max() + 1):
            rows, loadings = np.resize(self.terms == term, len(family.share)), family.loadings
            if not (rows & family.computable).any():
                continue
            if loadings is not None:
                used = np.nan_to_num(loadings[:, self.terms == term]).any(axis=(0, 1))
                loadings = loadings[..., : np.flatnonzero(used)[-1] + 1] if used.any() else None
            own = replace(family.estimates, se=np.where(rows, family.estimates.se, np.nan))
            yield rows, replace(family, estimates=own, loadings=loadings)

    def decide(self, family: Family) -> Decisions:
        if self.terms is None or not self.multiplicity.adjusts:
            return self.multiplicity.decide(family)
        made = family.decide()
        for rows, own in self._by_term(family):
            found = self.multiplicity.decide(own)
            for name in ("decision", "leaning", "overlap", "levels"):
                getattr(made, name)[..., rows] = getattr(found, name)[..., rows]
        return made

    def interval_shares(self, family: Family, decisions: Decisions, alpha: float) -> Floats:
        """The part of `alpha` that each comparison's interval may miss by."""
        if self.terms is None or not self.multiplicity.adjusts:
            return self.multiplicity.interval_shares(family, decisions, alpha)
        shares = family.share.copy()
        for rows, own in self._by_term(family):
            made = replace(decisions, decision=np.where(rows, decisions.decision, UNDECIDED))
            shares[rows] = self.multiplicity.interval_shares(own, made, alpha)[rows]
        return shares

    def _shared(self, estimates: Estimates, share: Floats | None) -> Family:
        """Give each estimate its share of the error rates, unless a plan has fixed that."""
        shares = self._shares(len(estimates.se)) if share is None else share
        family = Family(estimates, self.hypotheses, self.policy, shares)
        given = self.multiplicity.shares_given(family)
        return family if given is shares else replace(family, share=given)

    def family_of(
        self, fitted: Fitted, sample: Sample, contrasts: Contrasts, share: Floats | None = None
    ) -> Family:
        """Estimate, share the error rates, and then make the tails safe at those shares."""
        with np.errstate(all="ignore"):
            estimates = self.fitter.estimates(fitted, sample, contrasts)
            every = np.ones(len(sample.compared.count), np.bool_)
            loadings = self.correlations(fitted, contrasts, estimates)
            rescaling = rescaling_of(
                self.hypotheses, self.fitter, fitted, sample, contrasts, estimates
            )
            asked = self.hypotheses if rescaling is None else rescaling.as_differences()
            weighed = estimates
            if self.multiplicity.uses_estimates:
                untailed = Question(sample, contrasts, asked, np.ones(len(estimates.se)))
                weighed = self.law.for_shares(estimates, untailed, every, self._estimate)
            family = replace(self, hypotheses=asked)._shared(weighed, share)
            # With a minimum effect, a false "equal" is a tail event too.
            alpha, beta = self.policy.claim_tails(), self.policy.equal_tails()
            tail = family.share * np.where(self.hypotheses.has_margin, min(alpha, beta), alpha)
            together = 1 if self.multiplicity.scope == "comparison" else None
            each_margin = self.policy.is_worst_case and bool(self.hypotheses.has_margin.any())
            one_sided = self.policy.sides == 1 or each_margin
            question = Question(sample, contrasts, asked, tail, together, one_sided=one_sided)
            if rescaling is not None:
                ratios = rescaling.tested_ratios()
                question = replace(question, ratios=ratios, standardized=rescaling.standardized)
            estimates = self.fitter.safeguard(
                fitted, estimates, self._jointly(question, estimates.clustered)
            )
            estimates = self.law.apply(estimates, question, every)
            resolution = Resolution(sample, contrasts, estimates)
            if rescaling is not None:
                estimates = rescaling.rescaled(estimates, tail)
        return _with_multipliers(
            Family(estimates, self.hypotheses, self.policy, family.share, loadings, resolution)
        )

    def planned_family(self, sample: Sample, contrasts: Contrasts, share: Floats) -> Family:
        """The family of samples that a plan foresees, at the shares that it has fixed."""
        with np.errstate(all="ignore"):
            return self.family_of(self.fitter.fit(sample, contrasts), sample, contrasts, share)

    def _estimate(self, sample: Sample, contrasts: Contrasts) -> Estimates:
        return self.fitter.estimates(self.fitter.fit(sample, contrasts), sample, contrasts)

    def _jointly(self, question: Question, is_clustered: bool) -> Question:
        """The question with the tails at which a factorial's df need to be safe.

        Estimated df fail where one noisy cell outweighs the rest. The contrasts that use that cell
        then err together, so a familywise bound can pool their shares. The square of their number
        comes from simulation: see tests/simulations/test_design_error_rates.py.
        """
        contrasts = question.contrasts
        if contrasts.breadth is None or is_clustered or self.multiplicity.scope != "family":
            return question
        uses = np.bincount(contrasts.groups[contrasts.weights != 0])[contrasts.groups].min(axis=1)
        tail = question.tail.reshape(-1, len(contrasts))
        pooled = np.minimum(tail * uses**2, tail.sum(axis=1, keepdims=True)) * self.policy.sides / 2
        return replace(question, tail=np.maximum(tail, pooled).ravel())

    def correlations(self, fitted: Fitted, contrasts: Contrasts, found: Estimates) -> Floats | None:
        """The differences' correlations, where the multiplicity can use them."""
        if not self.multiplicity.uses_correlations:
            return None
        # A quotient that is tested against some other value than no difference is another contrast.
        hypotheses = self.hypotheses
        is_quotient = (hypotheses.scale != "difference") & (hypotheses.log_unit == 0)
        se = np.where(is_quotient & ~hypotheses.is_of_no_difference, np.nan, found.se)
        if self.terms is None:
            return fitted.correlation_factors(contrasts, se)
        by_analysis, parts = se.reshape(-1, len(contrasts)), {}
        for term in range(self.terms.max() + 1):
            rows = self.terms == term
            own = Contrasts("custom", contrasts.groups[rows], contrasts.weights[rows])
            if (part := fitted.correlation_factors(own, by_analysis[:, rows].ravel())) is not None:
                parts[term] = part
        if not parts:
            return None
        factors = np.full((*by_analysis.shape, max(x.shape[2] for x in parts.values())), np.nan)
        for term, part in parts.items():
            padding = (0, 0), (0, 0), (0, factors.shape[2] - part.shape[2])
            factors[:, self.terms == term] = np.pad(part, padding)
        return factors


def _with_multipliers(family: Family) -> Family:
    return with_shared_multipliers(family) if family.policy.least_divergent else family
