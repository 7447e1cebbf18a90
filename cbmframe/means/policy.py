"""Alpha and beta, as the constrained Bayesian method's restrictions on each region.

The papers' rules bound the mixed directional false discovery rate (mdFDR) and the false acceptance
rate (FAR), which are sums over the hypotheses. The worst-case rule bounds each test's size.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, TypeAlias

from cbmframe.support import EVERYWHERE, Support

RuleName: TypeAlias = Literal["joint", "pairwise", "worst-case"]
Side: TypeAlias = Literal["two-sided", "higher", "lower"]

LOWER, EQUAL, HIGHER, UNDECIDED = range(4)
DECISIONS = ("lower", "equal", "higher", "undecided")
HYPOTHESES = DECISIONS[:UNDECIDED]

# "higher/equal" is the region that accepts higher against equal.
REGIONS = {
    "joint": HYPOTHESES,
    "pairwise": tuple(f"{a}/{b}" for a in HYPOTHESES for b in HYPOTHESES if a != b),
    "worst-case": HYPOTHESES,
}
_WORST_CASE = replace(EVERYWHERE, monitor='A monitor cannot use rule="worst-case". Leave rule out.')
_LEAST_DIVERGENT = replace(
    EVERYWHERE,
    plan='multipliers="least-divergent" needs the whole family, and a plan is for one comparison. '
    "Plan without it, which is right for the least divergent comparison.",
)
EQUAL_NEEDS_MARGIN = (
    'Nothing is "equal" here without min_effect. Set it to the smallest difference that matters.'
)


@cache
def accepts(region: str) -> int:
    """The hypothesis that a region accepts."""
    return HYPOTHESES.index(region.partition("/")[0])


@cache
def rivals(region: str) -> tuple[int, ...]:
    """The hypotheses under which falling in a region is an error."""
    if "/" in region:
        return (HYPOTHESES.index(region.partition("/")[2]),)
    return tuple(rival for rival in (LOWER, EQUAL, HIGHER) if rival != accepts(region))


@cache
def mirror(region: str) -> str:
    """The region with lower and higher exchanged."""
    return "/".join(HYPOTHESES[HIGHER - HYPOTHESES.index(part)] for part in region.split("/"))


@dataclass(frozen=True)
class Policy:
    """How a family of comparisons is decided.

    At most one of `restrictions`, `risk` and `multipliers` is set. It replaces alpha and beta.
    With `least_divergent`, the multipliers are NaN until they are solved from the others.
    """

    alpha: float = 0.05
    beta: float = 0.05
    priors: tuple[float, float, float] = (1 / 3, 1 / 3, 1 / 3)
    rule: RuleName = "joint"
    as_published: bool = False
    restrictions: dict[str, float] | None = None
    risk: float | None = None
    losses: tuple[float, float] = (1.0, 1.0)
    multipliers: dict[str, float] | None = None
    alternative: Side = "two-sided"
    least_divergent: bool = False

    def solved_by_row(self) -> "Policy":
        """The policy under which each comparison has multipliers of its own."""
        return replace(self, multipliers=None, least_divergent=False)

    @property
    def support(self) -> Support:
        if self.is_worst_case:
            return _WORST_CASE
        return _LEAST_DIVERGENT if self.least_divergent else EVERYWHERE

    @property
    def barred(self) -> int | None:
        """The direction that a one-sided test never claims."""
        return {"higher": LOWER, "lower": HIGHER}.get(self.alternative)

    @property
    def sides(self) -> int:
        """How many directions share alpha."""
        return 2 if self.barred is None else 1

    @property
    def is_worst_case(self) -> bool:
        """Whether each bound holds at every true effect by itself, and no errors are added up."""
        return self.rule == "worst-case"

    @property
    def regions(self) -> tuple[str, ...]:
        return REGIONS[self.rule]

    @property
    def in_alpha_and_beta(self) -> bool:
        """Whether nothing takes their place."""
        return self.restrictions is None and self.risk is None and self.multipliers is None

    @property
    def loss_ratio(self) -> float:
        """K₀/K₁. A multiplier is this times the posterior odds at its boundary (ANOVA eq. 11)."""
        return self.losses[0] / self.losses[1]

    def unit_restriction(self, region: str) -> float:
        """The region's restriction for each unit of alpha, or of beta where it accepts equal."""
        if self.is_worst_case:
            return 1.0 if region == "equal" else 1 / self.sides
        if self.rule == "pairwise":  # pairs paper, Theorem 3.1
            parts = 2 if accepts(region) == EQUAL else 2 * self.sides
            return self.priors[rivals(region)[0]] / parts
        if region == "equal":  # ANOVA paper, eq. 14
            return min(self.priors[LOWER], self.priors[HIGHER])
        return min(self.priors) / self.sides

    def restriction(self, region: str) -> float:
        """The family's bound on Σ p(H)·P(region | H) over the region's rivals H.

        A comparison gets its share of this. It does not apply where `multipliers` are given.
        """
        if self.restrictions is not None:
            return self.restrictions[region] / self.losses[1]
        if self.risk is not None:  # pairs paper, Theorem 3.2
            return self.risk / len(self.regions) / self.losses[1]
        limit = self.beta if accepts(region) == EQUAL else self.alpha
        return limit * self.unit_restriction(region)

    def claim_tails(self) -> float:
        """The mass of both tails beyond a claim's threshold, had it a mirror image."""
        alpha = self.bounds()[0]
        return alpha if self.barred is None else min(2 * alpha, 1.0)

    def equal_tails(self) -> float:
        """Twice the tail at which each margin is tested."""
        return min(2 * self.beta, 1.0) if self.is_worst_case else self.bounds()[1]

    def bounds(self) -> tuple[float, float]:
        """The bounds on the total mdFDR and FAR that the restrictions imply."""
        if self.restrictions is None and self.risk is None:
            return self.alpha, self.beta
        totals = [0.0, 0.0]
        for region in self.regions:
            least_prior = min(self.priors[rival] for rival in rivals(region))
            totals[accepts(region) == EQUAL] += self.restriction(region) / least_prior
        return totals[0], totals[1]
