"""The estimators' and the file reader's keywords, as options.

Only the options that were typed are passed on, so defaults and checks stay in one place.
"""

from argparse import SUPPRESS, Action, ArgumentError, ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from cbmframe.cli import values
from cbmframe.errors import flag


class Option(NamedTuple):
    """A keyword, with how its value is read. Without `read` it is a switch."""

    name: str
    metavar: str | None
    read: Callable[[str], Any] | None
    help: str


# fmt: off
_ALPHA = Option("alpha", "P", values.number, "bound on the chance of a false claim (default 0.05)")
_BETA = Option("beta", "P", values.number, 'bound on the chance of a false "equal" (default 0.05)')

ANOVA = (
    Option("contrasts", "KIND", values.contrasts,
           "auto (default), successive, all, control, trend, monotone, by column: dose=trend, or "
           'named weights: "drugs: a=0.5,b=0.5,placebo=-1; ab: a=-1,b=1"'),
)
DESIGN = (
    Option("compare", "TERMS", values.labels,
           "the terms to compare: N,P,N:P (default: the first, and what it interacts with)"),
    Option("wide", None, None, 'the table has a column for each group: "a + b + c ~ 1"'),
    Option("order", "A,B,C", values.by_column(values.labels, ":"),
           'the groups in order, the reference first, or by column: "tension: L,M,H"'),
    Option("control", "GROUP", values.by_column(str, "="),
           "the reference: compare every other group with this one; or by column: wool=A"),
    Option("paired", "COLUMN", str, "the column that identifies pairs, or repeated subjects"),
    Option("cluster", "COLUMNS", values.labels,
           "the column within which rows may be dependent, or a combination: block,plot"),
    Option("weights", "COLUMN", str, "a column of sampling weights"),
    Option("counts", "COLUMN", str, "a column with how many identical rows each stands for"),
)
DECISION = (
    Option("min_effect", "X", values.by_outcome(values.margin),
           "the smallest difference that matters: 2, or a range: 0.8,1.25, or a lift: 10%%, or "
           'by outcome: "bought=5%%; revenue=-1,2"'),
    Option("scale", "SCALE", values.by_outcome(str),
           "difference (default), ratio, standardized or superiority"),
    Option("null", "X", values.by_outcome(values.number),
           "the value that counts as no difference (default 0, or 1 for a ratio)"),
    Option("distribution", "LAW", values.by_outcome(str),
           "auto (default), normal, binomial, poisson or skewed; or by outcome: a=normal,b=auto"),
    Option("success", "LABEL", values.by_outcome(str),
           "the label that counts as 1 in an outcome with two values"),
    _ALPHA,
    Option("alternative", "SIDE", str,
           "two-sided (default); or higher or lower, to give all of alpha to that direction"),
    _BETA,
    Option("variance", "KIND", str,
           "auto (default), welch, calibrated, conservative, pooled, moderated, split or stein"),
    Option("sigma", "SD", values.number_or_mapping, "a known SD, or by group or outcome: a=1,b=2"),
    Option("multiplicity", "HOW", values.weights,
           "how comparisons share alpha and beta: equal (default), stepdown, fdr, "
           "divergence, none, or weights: 2,1,1 or a=2,b=1"),
    Option("rule", "RULE", str,
           "joint (default), pairwise, or worst-case: the t-test and two one-sided tests"),
    Option("priors", "L,E,H", values.numbers,
           "prior probabilities of lower, equal and higher (default 1/3,1/3,1/3)"),
    Option("omega0", "X", values.number,
           "precision of the half-normal effect (default 1)"),
)
PUBLISHED = (
    Option("as_published", None, None, "follow Procedure A to the letter"),
    Option("split", "PART", values.number_or_mapping,
           "with --variance split, the part of each group that estimates the variance: "
           "0.5 (default), a count, or a=5,b=8"),
    Option("stein_tail", "P", values.number,
           "with --variance stein, the tail left out of the variance's interval (default 0.05)"),
    Option("restrictions", "R", values.number_or_mapping,
           "in place of alpha and beta: one number, or by region: lower=0.01,equal=0.02,..."),
    Option("risk", "R", values.number, "in place of alpha and beta: a bound on the averaged risk"),
    Option("losses", "K0,K1", values.numbers, "the two losses (default 1,1)"),
    Option("multipliers", "MAP", values.word_or_mapping,
           "given multipliers by region: lower=9,equal=2,higher=9, or higher/equal=9,...; "
           "or least-divergent, to give every comparison those of the hardest"),
)
_SHARED = {each.name: each for each in (*ANOVA, *DESIGN, *DECISION)}
MODEL = (
    _SHARED["compare"]._replace(
        help='the terms to compare: a,b,a:b, or a at each level of b: "a | b" '
             "(default: the first, and what it interacts with)"),
    _SHARED["contrasts"]._replace(
        help="auto (default): against --control, or else all pairs; or as in `cbmframe anova`"),
    *(_SHARED[name] for name in ("order", "control", "counts", "min_effect", "null", "success")),
    Option("scale", "SCALE", values.by_outcome(str),
           "auto (default), difference, ratio, odds or standardized"),
    Option("distribution", "LAW", str, "auto (default), normal, binomial or poisson"),
    *(_SHARED[name] for name in ("alpha", "beta", "alternative")),
    Option("multiplicity", "HOW", str,
           "how comparisons share alpha and beta: stepdown (default), equal, fdr or none"),
    Option("bounds", "WHOSE", str,
           "term (default): each term has its own alpha and beta; all: they share one"),
)
COMPOUND = (
    Option("expected", "SHARES", values.shares,
           "independence, hardy-weinberg, poisson or binomial, which are fitted; benford, or a "
           'law of scipy.stats: "poisson(2.5)"; a column of shares, or a=0.8,b=0.2, or by class: '
           '"x: a=0.8,b=0.2; y: a=0.5,b=0.5" (default: equal shares)'),
    Option("trials", "N", values.number, "with --expected binomial, the trials behind each value"),
    Option("min_effect", "X", values.number,
           'with fixed shares, the smallest gap in a share that matters; it allows "equal"'),
    _ALPHA,
    _BETA,
    Option("statistic", "NAME", values.one_or_several,
           "pearson (default), likelihood-ratio, cressie-read, freeman-tukey, reverse-likelihood, "
           "neyman, bounded, gaussian, optimal, or a power; or a list, whose first decides"),
    Option("method", "NAME", str, "auto (default), A, B, C, D, moments, exact or simulate"),
    Option("n_resamples", "N", values.number, "draws for a simulated p-value (default 9999)"),
    Option("rng", "SEED", values.number, "the seed of those draws (default 0)"),
    Option("gaussian_scale", "X", values.number,
           "the constant of the gaussian statistic (default 1)"),
    Option("candidates", "A,B,C", values.words_or_numbers,
           "the statistics that --statistic optimal chooses from"),
    Option("n_alternatives", "M", values.number,
           "the alternatives that it tries them on (default 100)"),
)
SAMPLING = (
    Option("max_n", "N", values.number, "the observations in each group at the last look"),
    Option("min_n", "N", values.number, "the observations in each group at the first look"),
    Option("every", "N", values.number_or_mapping,
           "observations in each group between looks: 1 (default), or by group: old=9,new=1"),
    Option("stop", "WHEN", str,
           "each (default): comparisons stop one by one; all: when one look decides them all"),
    Option("streams", "A,B,C", values.streams,
           "the labels after |, or how many there may be, if the first file may lack some"),
    Option("early_claims", None, None, "with --min-effect, stop at once on an effect far above it"),
)
LOOKS = (
    Option("total", "N", values.number,
           "the rows, trials, pairs or clusters planned, in all groups together"),
    Option("looks", "N", lambda text: values.numbers(text) if "," in text else values.number(text),
           "how many looks are planned (default 5), or their fractions of the total: 0.3,0.6,1"),
    Option("boundary", "NAME", str, "optimal (default), obrien-fleming or pocock"),
    Option("revised", None, None, "the outcomes of earlier rows may still change"),
)
FILE = (
    Option("encoding", "NAME", str, "such as utf-8, utf-16 or cp1252"),
    Option("separator", "CHAR", str,
           'between columns, such as "," or ";" or tab'),
    Option("decimal", "CHAR", str, 'the decimal mark: "." or ","'),
    Option("thousands", "CHAR", str, 'the thousands separator, such as "," or "."'),
    Option("header_row", "N", values.number, "the row of the column names, counting from 1"),
    Option("sheet", "NAME", str, "a workbook's sheet, by name or by number from 1"),
    Option("missing", "A,B", values.by_column(values.labels, ":"),
           'further values that mean missing: -999,ND, or by column: "age: 999; y: ND"'),
    Option("keep", "A,B", values.labels, "values that are data, whatever they look like: NA,Total"),
)
# fmt: on

_OF_MEANS = {"design": DESIGN, "decisions": DECISION, "the papers' variants": PUBLISHED}
# Each command's estimator options, under the headings of its help.
GROUPS: dict[str, Mapping[str, tuple[Option, ...]]] = {
    "anova": {"comparisons": ANOVA, **_OF_MEANS},
    "model": {"model": MODEL},
    "directional": _OF_MEANS,
    "compound": {"test": COMPOUND},
}


class _Once(Action):
    """Stores a value. Mappings given in several parts are joined, not overwritten."""

    def __call__(self, parser: Any, namespace: Namespace, value: Any, flag: Any = None) -> None:
        earlier = getattr(namespace, self.dest, value)
        if earlier != value:
            if (
                not (isinstance(earlier, dict) and isinstance(value, dict))
                or earlier.keys() & value
            ):
                raise ArgumentError(self, "was given twice")
            value = earlier | value
        setattr(namespace, self.dest, value)


def add_options(parser: ArgumentParser, title: str, options: Iterable[Option]) -> None:
    """Add options under one heading. Those that are not typed leave no attribute."""
    group = parser.add_argument_group(title)
    for name, metavar, read, text in options:
        how: dict[str, Any] = {"action": "store_true"}
        if read is not None:
            how = {"action": _Once, "type": read, "metavar": metavar}
        group.add_argument(flag(name), default=SUPPRESS, help=text, **how)


def given(arguments: Namespace, options: Iterable[Option]) -> dict[str, Any]:
    """The keywords for those of `options` that were typed."""
    return {each.name: getattr(arguments, each.name) for each in options if each.name in arguments}


def add_estimator_options(parser: ArgumentParser, command: str) -> None:
    """Add every option of one of the `GROUPS`."""
    for title, options in GROUPS[command].items():
        add_options(parser, title, options)


def estimator_options(arguments: Namespace, command: str) -> dict[str, Any]:
    """The keywords for that command's estimator."""
    found = given(arguments, (each for group in GROUPS[command].values() for each in group))
    for name, value in found.items():
        if isinstance(value, values.ByColumn):
            found[name] = (
                dict(value) if _are_columns(value, arguments.formula, command) else value.plain
            )
    return found


def _are_columns(names: Iterable[str], formula: str, command: str) -> bool:
    """Labels may hold a colon or an equals sign too, so the formula decides what was meant."""
    from cbmframe.formula.parser import parse_formula

    parsed = parse_formula(formula, as_model=command == "model")
    return any(part.name in names for term in (*parsed.left, *parsed.right) for part in term.parts)


def add_file_options(parser: ArgumentParser) -> None:
    """Add the options that override what the file reader would detect."""
    add_options(parser, "file (detected unless given)", FILE)


def file_options(arguments: Namespace) -> dict[str, Any]:
    """The keywords for `fit` or `update`."""
    found = given(arguments, FILE)
    if isinstance(missing := found.get("missing"), values.ByColumn):
        is_time = any(name[-1].isdecimal() and name[0].isdecimal() for name in missing)  # 00:00
        found["missing"] = missing.plain if is_time else dict(missing)
    return found


NAMES = {each.name for each in (*ANOVA, *DESIGN, *DECISION, *PUBLISHED, *COMPOUND, *FILE)}
NAMES |= {"allow_repeat", "final", *(each.name for each in (*SAMPLING, *LOOKS, *MODEL))}
