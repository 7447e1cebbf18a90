"""An estimator with its total, its planned looks and its boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Real
from typing import Any, TypeAlias, get_args

from cbmframe import checks
from cbmframe.comparisons.specification import Specification, idle_notes
from cbmframe.errors import FormulaError, OptionError, quoted
from cbmframe.limits import MAX_STUDY_SIZE
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.interim.spending import BoundaryName, Spending
from cbmframe.means.multiplicity.shares import Multiplicity
from cbmframe.means.policy import Policy
from cbmframe.means.variances.published import SplitSample, Stein
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample

# What an estimator's `fit` decides once it has seen the sample, such as the outcome's law.
Adapt: TypeAlias = Callable[[Sample], tuple[Specification, Sample]]

MOST_LOOKS = 1000  # a limit on time: each look repeats the recursion over those before it
PLANNED_LOOKS = "Planned looks take this as it is: use interim(), with total=N."
_OF_THE_FIXED_RULE = {name: getattr(Policy, name) for name in ("priors", "as_published", "losses")}
_OF_THE_FIXED_RULE["omega0"] = Hypotheses.omega0
_EQUAL_SHARES = (
    "Step-down cannot be carried from look to look, so the comparisons{} have equal shares."
)


@dataclass(frozen=True, eq=False)
class InterimPlan:
    """Checked options. `options` are the estimator's own, for saving.

    The note `on_family` has no bearing on a lone comparison.
    """

    specification: Specification
    options: Mapping[str, Any]
    adapt: Adapt
    total: int
    spending: Spending
    notes: tuple[Note, ...]
    on_family: Note | None

    @property
    def revised(self) -> bool:
        return self.spending.revised

    def fitted_to(self, sample: Sample) -> tuple["InterimPlan", Sample]:
        """The plan with the model that `fit` would choose for a sample, and its own shares."""
        chosen, sample = self.adapt(sample)
        shares = self.specification.procedure.multiplicity
        chosen = replace(chosen, procedure=replace(chosen.procedure, multiplicity=shares))
        return replace(self, specification=chosen), sample


def checked_interim(
    specification: Specification,
    options: Mapping[str, Any],
    adapt: Adapt,
    total: object,
    looks: object,
    boundary: object,
    revised: object,
) -> InterimPlan:
    """Refuse what planned looks cannot do, before any data arrive."""
    size = checks.whole("total", total, 2, MAX_STUDY_SIZE)
    if specification.given_formula is None:
        raise FormulaError(
            "Planned looks count the rows behind a formula, as in "
            f"{specification.estimator}('y ~ group'). Estimates or models that were fitted "
            "elsewhere have no unit to count."
        )
    procedure, on_family = specification.procedure, None
    if specification.estimator == "Model" and options["multiplicity"] == "stepdown":
        specification = replace(
            specification, procedure=replace(procedure, multiplicity=Multiplicity())
        )
        on_family = Note("option", _EQUAL_SHARES.format(" of each term" * specification.by_term))
    spending = Spending(
        checked_policy(specification),
        checked_looks(looks),
        checks.choice("boundary", boundary, get_args(BoundaryName)),
        checks.flag("revised", revised),
    )
    changed = (
        x for x, default in _OF_THE_FIXED_RULE.items() if specification.options[x] != default
    )
    idle = idle_notes(dict.fromkeys(changed, "planned looks have boundaries of their own"))
    return InterimPlan(specification, options, adapt, size, spending, idle, on_family)


def checked_policy(specification: Specification) -> Policy:
    """The policy, if planned looks can keep its promise."""
    if reason := interim_obstacle(specification):
        raise OptionError(reason)
    return specification.procedure.policy


def interim_obstacle(specification: Specification) -> str | None:
    """Why planned looks cannot use these options, with the way out."""
    procedure, options = specification.procedure, specification.options
    if procedure.multiplicity.adjusts or procedure.multiplicity.uses_estimates:
        return (
            f'Planned looks cannot use multiplicity="{options["multiplicity"]}", whose shares '
            'would move from look to look. Use multiplicity="equal", or fixed weights.'
        )
    if not procedure.policy.in_alpha_and_beta:
        return (
            "Planned looks spend alpha and beta. Give those, in place of restrictions, risk or "
            "multipliers."
        )
    if isinstance(procedure.fitter, SplitSample | Stein):
        return (
            f'Planned looks cannot use variance="{options["variance"]}", which is for one look. '
            "Leave variance out."
        )
    return None


def checked_looks(looks: object) -> tuple[float, ...]:
    """The planned fractions of the total. The last is always 1."""
    if isinstance(looks, Real):
        count = min(checks.whole("looks", looks), MOST_LOOKS + 1)
        fractions = tuple(look / count for look in range(1, count + 1))
    else:
        meaning = "a number of looks, or their fractions of total, as in [0.3, 0.6, 1]"
        fractions = checks.several(checks.positive, "looks", looks, meaning)
        fractions = tuple(1.0 if abs(each - 1) < 1e-9 else each for each in fractions)
        if fractions[-1] > 1 or any(a >= b for a, b in pairwise(fractions)):
            raise OptionError(
                "looks must be rising fractions of total, up to 1, as in [0.3, 0.6, 1], not "
                f"{quoted(looks)}."
            )
        fractions += (1.0,) * (fractions[-1] < 1)
    if len(fractions) > MOST_LOOKS:
        raise OptionError(
            f"The limit is {MOST_LOOKS:,} planned looks. To look more often, use sequential()."
        )
    return fractions
