"""Linear and mixed models, with the defaults of a textbook analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeAlias, get_args

from numpy.typing import ArrayLike

from cbmframe import checks
from cbmframe.comparisons.fit import fit_sample
from cbmframe.comparisons.outcomes import ByOutcome, Margin, values_of
from cbmframe.comparisons.specification import (
    ContrastChoice,
    ContrastName,
    NamedContrasts,
    Specification,
)
from cbmframe.errors import FormulaError, OptionError, quoted
from cbmframe.estimators.anova import Anova
from cbmframe.estimators.base import with_options
from cbmframe.estimators.planned_looks import PlannedLooks
from cbmframe.estimators.settings import specification_of
from cbmframe.formula.parser import Formula, parse_formula
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.fitters.model.events import EventModel, are_events
from cbmframe.means.fitters.model.normal import CheckedResiduals, NormalModel
from cbmframe.means.laws.base import Law, OwnTails
from cbmframe.means.laws.discrete import Detected
from cbmframe.means.laws.events import EventLaw
from cbmframe.means.policy import Side
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Sample
from cbmframe.results.model import ModelResult

if TYPE_CHECKING:
    import pandas as pd

Bounds: TypeAlias = Literal["term", "all"]
ModelMultiplicity: TypeAlias = Literal["stepdown", "equal", "fdr", "none"]
ModelDistribution: TypeAlias = Literal["auto", "normal", "binomial", "poisson"]
ModelScale: TypeAlias = Literal["auto", "difference", "ratio", "odds", "standardized"]

_RANDOM = "Write a random term in the formula, as in 'y ~ group + (1 | {})'."
_AS_MEASUREMENT = (
    "Values of 0 and 1 are fitted by a linear probability model, since {}. Effects are differences "
    "in risk, unless scale says otherwise."
)
_ELSEWHERE = {
    "family": 'R\'s family= is distribution= here, as in distribution="binomial".',
    "cluster": _RANDOM.format("school"),
    "paired": _RANDOM.format("subject"),
    "groups": _RANDOM.format("subject"),
    "variance": "A Model has one variance. Anova allows one for each group.",
    "weights": "Anova takes sampling weights.",
    "rule": 'A Model always uses rule="worst-case".',
}


@dataclass(frozen=True, repr=False, kw_only=True)
class _Settings(Anova):
    """A model's options, as those of an ANOVA with other defaults."""

    marginal: bool = False

    @property
    def _events(self) -> EventLaw | None:
        return next((law for law in get_args(EventLaw) if law == self.distribution), None)

    def _read(self, text: str) -> Formula:
        formula = parse_formula(text, as_model=True)
        # Options that list labels show that the first term is a factor.
        named = self.order is not None or self.control is not None
        named &= not (self._is_by_column("order") or self._is_by_column("control"))
        named |= not self._is_by_column("contrasts") and self.contrasts not in ("auto", "all")
        return replace(formula, may_swap=False, first_is_factor=named)

    def _check_formula(self, formula: Formula) -> None:
        if not formula.right:
            raise FormulaError(
                f"{quoted(formula.text)} has no fixed term to decide. For one mean, use "
                "DirectionalTest, with cluster= if rows are related."
            )
        quotient = next((term for term in formula.left if term.quotient), None)
        if self._events is None and quotient:
            raise OptionError(
                'For totals of events, add distribution="binomial" (out of trials) or '
                'distribution="poisson" (over an exposure). For the mean of each row\'s ratio, '
                f"write I({quotient.name}). Anova takes a ratio of sums."
            )
        if self._events is not None and formula.random:
            own_rates = f" For totals, also write I({quotient.name})." if quotient else ""
            raise OptionError(
                "A logistic or Poisson model cannot have random terms. Leave distribution and "
                "scale out for a linear model of the rows, which for 0/1 outcomes is a linear "
                f"probability model.{own_rates} Or, if the groups vary within each block, make "
                "that a factor."
            )
        super()._check_formula(formula)

    def _contrast_choice(self, given: Mapping[str, Any]) -> ContrastChoice:
        choice: Any = super()._contrast_choice(given)
        return replace(choice, kind="all") if choice.kind == "auto" else choice

    def _fitter(self) -> Fitter:
        if self._events is not None:
            return EventModel(self._events, self.marginal)
        return NormalModel(formula=self._read(str(self.formula)))

    def _law(self, name: str) -> Law:
        if self._events is not None:
            return OwnTails()
        law = CheckedResiduals(str(self.formula).strip())
        return Detected(law) if name == "auto" else law


def _check_scale(scale: ByOutcome[ModelScale]) -> None:
    for each in values_of(scale):
        if str(each) == "superiority":
            raise OptionError(
                'A Model has no ranks. Use Anova with scale="superiority", or give Model a fitted '
                "ordinal regression."
            )
        checks.choice("scale", each, get_args(ModelScale))
        if each == "odds" and isinstance(scale, Mapping):
            raise OptionError('scale="odds" is for all the outcomes or for none.')


def _ratio_name(law: ModelDistribution, scale: ByOutcome[ModelScale]) -> str:
    """What a law of events calls its ratios, if it has that scale."""
    if scale == "odds" and law != "binomial":
        raise OptionError(f'Odds are of yes/no outcomes, so leave out distribution="{law}".')
    if law not in get_args(EventLaw):
        return ""
    if "standardized" in values_of(scale):
        raise OptionError('Events have no SD of their own. Use scale="difference" or "ratio".')
    if law == "poisson":
        return "rate ratio"
    return "odds ratio" if scale == "odds" else "risk ratio"


@with_options
@dataclass(frozen=True, repr=False)
class Model(PlannedLooks):
    """Fit a linear, mixed, logistic or Poisson model, and decide it with both errors bounded.

    Levels are the usual p-values, and "equal" is two one-sided tests. Unlike `Anova`, it relies on
    the model, which gives small and structured experiments their full power.

    Parameters
    ----------
    formula : str, optional
        As in R, where a number is a slope and labels or ``C(x)`` are a factor. Random terms are
        lme4's, as in ``"y ~ a * b + (1 | block / plot)"`` or ``"y ~ x + (x | id)"``.
        ``us(visit | id)`` is an unstructured covariance among a subject's visits.
    compare : str or sequence, optional
        The terms whose levels or slope are decided; ``"a | b"`` is the effect of a at each level of
        b. By default, the first term and whatever it interacts with.
    contrasts : str or mapping, default "auto"
        Against `control` if there is one, or else all pairs. The other kinds are as in `Anova`.
    multiplicity : {"stepdown", "equal", "fdr", "none"}
        How a family's comparisons share alpha and beta.
    bounds : {"term", "all"}
        Whether each term has its own alpha and beta, as in an ANOVA table, or all share one.
    distribution : {"auto", "normal", "binomial", "poisson"}
        The law of the outcome. "auto" is binomial for 0/1 or yes/no, and otherwise normal. Totals,
        written ``events / trials`` or ``events / exposure``, need their law named.
    scale : {"auto", "difference", "ratio", "odds", "standardized"}
        The scale of estimates, `null` and `min_effect`: by default a difference, or a ratio for
        Poisson counts. Differences and ratios of risks are marginal, and odds ratios conditional.
        For ``log(y)``, a ratio is one of geometric means.
    {alpha, beta}
    min_effect : float, pair, str or mapping, optional
        The smallest difference that matters, as in `Anova`. Without it, nothing is "equal".
    {null}
    {alternative}
    {control}
    {order}
    {success}
    counts : str, optional
        A column that says how many identical rows each stands for.

    References
    ----------
    Kuznetsova, Brockhoff and Christensen (2017), "lmerTest package: tests in linear mixed effects
    models". Hothorn, Bretz and Westfall (2008), "Simultaneous inference in general parametric
    models".

    Examples
    --------
    >>> result = Model("breaks ~ wool * tension").fit("examples/data/warpbreaks.csv")
    >>> result.terms()["decision"].tolist()
    ['undecided', 'differ', 'differ']
    """

    _: KW_ONLY
    compare: str | Sequence[str] | None = None
    contrasts: ContrastName | NamedContrasts | Mapping[str, ContrastName | NamedContrasts] = "auto"
    multiplicity: ModelMultiplicity = "stepdown"
    bounds: Bounds = "term"
    distribution: ModelDistribution = "auto"
    scale: ByOutcome[ModelScale] = "auto"
    alpha: float = 0.05
    beta: float = 0.05
    min_effect: ByOutcome[Margin | None] = None
    null: ByOutcome[float] = 0.0
    alternative: Side | Literal["greater", "less"] = "two-sided"
    control: object = None
    order: Sequence[object] | Mapping[str, Sequence[object]] | None = None
    success: object = None
    counts: str | None = None

    _elsewhere = _ELSEWHERE

    def __post_init__(self) -> None:
        checks.choice("bounds", self.bounds, get_args(Bounds))
        checks.choice("multiplicity", self.multiplicity, get_args(ModelMultiplicity))
        checks.choice("distribution", self.distribution, get_args(ModelDistribution))
        _check_scale(self.scale)
        # With no formula, the scale that options refer to is not known until there is a fit.
        for name, value in () if self.formula is None else self._specification.options.items():
            if name not in ("scale", "distribution") and name in self.__dataclass_fields__:
                object.__setattr__(self, name, value)

    @cached_property
    def _specification(self) -> Specification:
        is_logistic = (self.distribution, self.scale) == ("auto", "odds")
        return self._specification_for("binomial" if is_logistic else self.distribution)

    def _specification_for(self, law: ModelDistribution) -> Specification:
        if self.formula is None:
            raise FormulaError("This needs a formula, as in Model('y ~ group').")
        options = {field.name: getattr(self, field.name) for field in fields(self)}
        by_term = options.pop("bounds") == "term"
        scale = self.scale
        if scale == "auto":
            scale = "ratio" if law == "poisson" else "difference"
        ratio = _ratio_name(law, scale)
        on_link = scale == ("odds" if law == "binomial" else "ratio")
        options |= {"distribution": law, "scale": "ratio" if scale == "odds" else scale}
        found = specification_of(_Settings(rule="worst-case", marginal=not on_link, **options))
        found = found.with_ratio(ratio, on_link=on_link) if ratio else found
        return replace(found, estimator="Model", by_term=by_term)

    def fit(self, data: object, **file_options: Any) -> ModelResult:
        """Fit the model, and decide every term and comparison.

        Parameters
        ----------
        data : table, path or fitted model
            A pandas, polars or PyArrow table, a dict of columns, or a file. A `Model` with no
            formula takes a statsmodels formula result, or a fitted lifelines Cox model.
        **file_options
            The keywords of `cbmframe.read`. Of those, `missing` and `keep` suit any table.

        Returns
        -------
        ModelResult
            A decision for each term, and for each comparison.

        Examples
        --------
        >>> Model("weight ~ feed", control="casein").fit("examples/data/chickwts.csv").any("lower")
        True
        """
        if type(data).__module__.partition(".")[0] in ("statsmodels", "lifelines"):
            return self._of_fitted(data, file_options)
        if self.formula is None:
            raise FormulaError(
                f"A {type(data).__name__} is no result of statsmodels or lifelines. A table needs "
                "a formula, as in Model('y ~ group'). For another library's estimates, use "
                "DirectionalTest.fit_estimates."
            )
        sample = read_sample(data, self._specification.request, file_options)
        return ModelResult(fit_sample(*self._for_sample(sample)))

    def _for_sample(self, sample: Sample) -> tuple[Specification, Sample]:
        specification = self._specification
        if self.distribution == "auto" and self.scale != "odds":
            assert sample.rows is not None
            binary = [are_events(rows, "binomial") for rows in sample.rows.values()]
            if specification.formula.random:
                why = "a logistic model cannot have random terms"
            elif "standardized" in values_of(self.scale):
                why = "the scale is in SDs"
            else:
                why = "" if all(binary) else "other outcomes are measurements"
            if not why:
                specification = self._specification_for("binomial")
            elif any(binary):
                sample = replace(sample, notes=(*sample.notes, _AS_MEASUREMENT.format(why)))
        return specification, sample

    def _of_fitted(self, result: object, file_options: Mapping[str, Any]) -> ModelResult:
        from cbmframe.comparisons.foreign_fit import fit_foreign

        for name in file_options:
            raise OptionError(f"A fitted model has read its rows, so leave {name} out.")
        given = self._changed_options() | ({"formula": self.formula} if self.formula else {})
        return ModelResult(
            fit_foreign(result, given, lambda **x: replace(self, **x)._specification)
        )

    def sequential(self, *args: object, **options: object) -> NoReturn:
        """Refuse, since a model is monitored by `interim`.

        Parameters
        ----------
        *args, **options
            Those of `Anova.sequential`.
        """
        raise OptionError(
            "A Model cannot be updated row by row. Refit it at planned looks, with "
            "interim(total=...)."
        )

    def operating_characteristics(
        self,
        effect: ArrayLike,
        *,
        layout: object,
        sd: object = None,
        base: float | None = None,
        comparison: int = 0,
    ) -> "pd.DataFrame":
        """The probability of each decision in a planned design, at each true effect.

        Under step-down they are those of its first step, so the real power is no less.

        Parameters
        ----------
        effect : float or array_like
            True values of the comparison. A ratio may be a change, such as "-10%".
        layout : table or path
            A row for each observation that is planned, with every column but the outcome.
        sd : float or mapping
            The residual SD; or with random terms, an SD for each `source` that `variances` would
            list. A source with slopes or visits takes an SD for each, or their covariance matrix.
        base : float, optional
            The reference's rate, for a binomial or Poisson outcome.
        comparison : int, default 0
            The row of the result to plan for.

        Returns
        -------
        pandas.DataFrame
            ``effect, lower, equal, higher, undecided``, and the rows as `expected_n`.

        References
        ----------
        Stroup (2002), "Power analysis based on spatial effects mixed models: a tool for comparing
        design and analysis strategies in the presence of spatial variability".

        Examples
        --------
        >>> layout = {"block": [1, 2, 3, 4] * 2, "seed": ["old"] * 4 + ["new"] * 4}
        >>> model, sd = Model("y ~ seed + (1 | block)"), {"block": 3, "residual": 1}
        >>> model.operating_characteristics(3, layout=layout, sd=sd)["higher"].round(2).tolist()
        [0.8]
        """
        from cbmframe.comparisons.layout_plans import layout_prospects
        from cbmframe.results.planning import characteristics_frame

        specification = self._specification
        if self.distribution == "auto" and base is not None and sd is None:
            specification = self._specification_for("binomial")
        return characteristics_frame(
            layout_prospects(specification, effect, layout, sd, base, comparison)
        )
