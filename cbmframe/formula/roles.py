"""The part that each term plays, and the columns that say how the rows were drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cbmframe.errors import DataError, quoted
from cbmframe.formula.crossing import Crossing
from cbmframe.formula.terms import Term, column_term
from cbmframe.support import Declared, Support

_SAMPLING = {
    "cluster": Support(
        plan="A plan cannot take cluster= here. Plan for the clusters' means: leave it out, give "
        "their SD as sd, and read each size as a number of clusters. For m rows with correlation "
        "r, that SD is √(r + (1 − r)/m) times the rows'.",
        monitor="A monitor cannot take cluster= here. Give it one row for each cluster, with its "
        "mean, or use fit once the data are in.",
        engine=True,
    ),
    "paired": Support(
        plan="A plan cannot take paired= here. Plan one difference with DirectionalTest('y ~ "
        "group', paired=...), and pass the size of the family as comparisons.",
        monitor="A monitor cannot take paired= here. Monitor two conditions with DirectionalTest, "
        "or use fit once the data are in.",
        engine=True,
    ),
    "weights": Support(
        plan="A plan cannot take weights= here. Leave it out, and multiply the size by the design "
        "effect, mean(w²) / mean(w)².",
        monitor="A monitor cannot take weights= here. Use fit once the data are in.",
        engine=True,
    ),
    "counts": Support(
        plan=True,
        monitor="A monitor cannot take counts= here. Give it the rows in order of arrival, or "
        'totals as \'events / trials ~ group\' with distribution="binomial" or "poisson".',
        engine=True,
    ),
}


@dataclass(frozen=True)
class Sampling:
    """The names of the columns. A `subject` has an effect, and by default is a cluster."""

    cluster: tuple[str, ...] = ()
    subject: str | None = None
    weights: str | None = None
    counts: str | None = None

    @property
    def options(self) -> list[str]:
        """The options that were given."""
        given = (self.cluster or None, self.subject, self.weights, self.counts)
        return [name for name, value in zip(_SAMPLING, given, strict=True) if value is not None]

    @property
    def supports(self) -> Declared:
        return [(f"{name}=", _SAMPLING[name]) for name in self.options]

    @property
    def labels(self) -> list[Term]:
        return [column_term(name) for name in (*self.cluster, self.subject) if name is not None]

    @property
    def numbers(self) -> list[Term]:
        return [column_term(name) for name in (self.weights, self.counts) if name is not None]

    @property
    def units(self) -> str | None:
        """What the clusters are called."""
        return ":".join(self.cluster) or self.subject

    @property
    def needs_model(self) -> bool:
        return self.units is not None or self.weights is not None

    @property
    def allows_pooling(self) -> bool:
        """Whether the rows could be independent with one variance, given the model's effects."""
        return not self.cluster and self.weights is None

    def respelt(self, resolve: Callable[[Sequence[Term]], Sequence[Term]]) -> "Sampling":
        """With each name as a source spells it."""

        def spelling(name: str | None) -> str | None:
            return None if name is None else resolve([column_term(name)])[0].column

        cluster = tuple(str(spelling(name)) for name in self.cluster)
        return Sampling(cluster, *map(spelling, (self.subject, self.weights, self.counts)))


PLAIN = Sampling()


@dataclass(frozen=True)
class Roles:
    """The part that each term plays.

    A factorial has a `crossing`, whose first factor is `group`. `covariates` holds its numeric
    parts, and the parts of the `adjusting` terms, each once. `summed` rows hold totals of events.
    `order` lists the first factor's labels. The `grouping` columns may have another role too.
    """

    outcomes: Sequence[Term]
    group: Term | None
    by: Term | None
    pair: Term | None
    covariates: Sequence[Term]
    adjusting: Sequence[Term] = ()
    crossing: Crossing | None = None
    sampling: Sampling = PLAIN
    summed: bool = False
    order: Sequence[object] | None = None
    grouping: Sequence[Term] = ()
    #: Whether pairs give the signs of their differences.
    signs: bool = False

    @property
    def factors(self) -> Sequence[Term]:
        """The terms whose combinations are the groups."""
        return self.crossing.factors if self.crossing else [*filter(None, [self.group])]

    @property
    def needs_model(self) -> bool:
        """Whether the groups' own moments are not enough."""
        is_additive = self.crossing is not None and not self.crossing.is_saturated
        return bool(self.covariates) or is_additive or self.sampling.needs_model

    @property
    def names(self) -> tuple[str, ...]:
        """The outcomes' names."""
        return tuple([term.name for term in self.outcomes])

    @property
    def splits(self) -> Sequence[Term]:
        """The terms after `|`."""
        return self.by.parts if self.by else ()

    @property
    def keys(self) -> list[Term]:
        """The terms that label a cell."""
        return [*self.splits, *self.factors]

    def order_of(self, place: int) -> Sequence[object] | None:
        """The levels that were listed for one of the factors."""
        listed = self.crossing and self.crossing.orders.get(self.factors[place].name)
        return listed or (None if place else self.order)


def no_usable_rows(roles: Roles, rows: int) -> DataError:
    """The refusal of a table that leaves nothing to analyse."""
    if rows == 0:
        return DataError("The table has no rows.")
    terms = [*roles.outcomes[:3], *roles.keys, *roles.sampling.labels, *roles.sampling.numbers]
    needed = " or ".join(quoted(term.name) for term in terms)
    zero = ", or counts for 0" * bool(roles.sampling.numbers)
    return DataError(f"None of the {rows:,} rows can be used: each is missing {needed}{zero}.")
