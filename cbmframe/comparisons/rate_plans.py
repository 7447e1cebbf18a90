"""Whether a plan is for counts of events, and the guesses that such a plan needs."""

import numpy as np

from cbmframe import checks
from cbmframe.comparisons.specification import Specification
from cbmframe.errors import OptionError
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.laws.discrete import Counted, Detected
from cbmframe.means.planning import PlannedCounts
from cbmframe.means.procedure import Procedure


def planned_counts(
    specification: Specification,
    procedure: Procedure,
    contrast: Contrasts,
    share: float,
    sd: object,
    base: object,
) -> PlannedCounts | None:
    """The plan for a binomial or Poisson outcome, which `base` without `sd` implies."""
    law, hypotheses = procedure.law, procedure.hypotheses
    implied = isinstance(law, Detected) and sd is None and base is not None
    if not (implied or isinstance(law, Counted)):
        return None
    name = law.name if isinstance(law, Counted) else "binomial"
    if (
        contrast.kind in ("trend", "custom")
        or hypotheses.log_unit
        or (hypotheses.scale == "standardized")
    ):
        raise OptionError(
            "A plan from a base rate is for the difference or the ratio of two rates. For anything "
            'else, set distribution="normal" and give sd, which is √(p(1 − p)) for a rate p.'
        )
    if implied and specification.formula.left[0].quotient:
        raise OptionError(
            'For totals of events, add distribution="binomial" or distribution="poisson". For a '
            "ratio of sums, give sd: that of (a − ratio × b) over the mean of b."
        )
    if specification.paired is not None and name == "binomial":
        if sd is None or base is not None or hypotheses.scale == "ratio":
            raise OptionError(
                'A plan for 0/1 pairs needs distribution="binomial", a difference and, in place of '
                "base, the sd of the differences: about the root of the share that disagree."
            )
        return PlannedCounts(name, procedure, share, np.zeros(2, int), 0.0, checks.scale("sd", sd))
    if sd is not None or (base is None and specification.formula.right):
        raise OptionError(
            f'With distribution="{name}", the spread follows from the rate. Give base, the '
            "reference group's rate, instead of sd."
        )
    check = checks.probability if name == "binomial" else checks.scale
    if not specification.formula.right:
        if base is not None and base != hypotheses.first_null:
            raise OptionError(
                "One rate has no reference group. Set null to the base rate, and give the true "
                "rate as effect."
            )
        check("null", hypotheses.first_null)
        return PlannedCounts(name, procedure, share, np.zeros(1, int), 0.0)
    groups = contrast.groups[0][contrast.weights[0].argsort()]
    return PlannedCounts(name, procedure, share, np.resize(groups, 2), check("base", base))
