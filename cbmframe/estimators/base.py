"""What `Anova` and `DirectionalTest` do alike: fit, monitor and plan."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Literal, TypeVar

from numpy.typing import ArrayLike

from cbmframe.comparisons.fit import fit_sample
from cbmframe.errors import OptionError
from cbmframe.estimators.planned_looks import PlannedLooks
from cbmframe.estimators.settings import Settings
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.summaries import read_summary
from cbmframe.results.comparisons import ComparisonResult

if TYPE_CHECKING:
    import pandas as pd

    from cbmframe.comparisons.plan_checks import EachGroup
    from cbmframe.estimators.monitor import Monitor

T = TypeVar("T")
R = TypeVar("R", bound=ComparisonResult)

_OPTIONS = """alpha, beta : float, default 0.05
        Bounds, over the whole family, on the chance of a false "lower" or "higher", and on the
        chance of a false "equal".
    min_effect : float, pair, str or mapping, optional
        The smallest difference that matters; or the range that counts as none, such as
        ``(0.8, 1.25)``; or a percentage, such as ``"10%"``, which implies ratios. Without it,
        real differences are taken to be half-normal, and "equal" needs very large samples.
    scale : {"difference", "ratio", "standardized", "superiority"} or mapping
        The scale of estimates, intervals, `null` and `min_effect`. Superiority is the chance that
        a value from the group exceeds one from the reference, with ties counting half.
    null : float or mapping, default 0
        The value that counts as no difference. For ratios it is 1, and for superiority 0.5.
    distribution : {"auto", "normal", "binomial", "poisson", "skewed"} or mapping
        The law of the outcome. ``"auto"`` is binomial for 0/1 outcomes, and otherwise allows for
        skew where it shows; ``"skewed"`` always does. Binomial and Poisson totals are written
        ``"events / trials ~ group"``. These four options may be mappings by outcome.
    success : label or mapping, optional
        The label that counts as 1 in an outcome with two values. Yes and no need none.
    control : label, optional
        The reference group, which every other is compared with.
    compare : str or sequence, optional
        The terms to compare, such as ``["N", "P", "N:P"]``. By default, the first term and
        whatever it interacts with. ``"a | b"`` is the effect of a at each level of b.
    wide : bool, default False
        The table has a column for each group, which the formula lists: ``"a + b + c ~ 1"``.
    paired : str, optional
        The column that identifies pairs, or the subjects of repeated measures.
    cluster : str or sequence, optional
        The column, or the combination of columns, within which rows may be dependent.
    weights, counts : str, optional
        A column of sampling weights; and one that says how many identical rows each stands for.
    order : sequence or mapping, optional
        The groups in order, or such lists by column. Numbers, dates and ordered categories bring
        their own. For superiority, it may also list an outcome's labels from the lowest up.
    variance : {"auto", "welch", "calibrated", "conservative", "pooled", "moderated", ...}
        How an unknown variance is estimated. ``"auto"`` is Welch's method, with conservative
        degrees of freedom where Satterthwaite's are unreliable. With covariates it is pooled
        where the design protects that, and robust elsewhere.
        ``"moderated"`` borrows from the other outcomes and ``|`` labels, as limma does.
        ``"split"`` and ``"stein"`` are the papers' own.
    sigma : float or mapping, optional
        A known standard deviation, or one for each group, or for each outcome; the groups'
        labels are tried first. With `paired`, it is the SD of the differences.
    multiplicity : {"equal", "stepdown", "fdr", "divergence", "none"}, sequence or mapping
        How the comparisons share alpha and beta. ``"stepdown"`` keeps the default's promise, and
        never decides fewer. ``"fdr"`` bounds the expected share of decisions that are false.
        ``"none"`` gives each comparison the whole of both.
    alternative : {"two-sided", "higher", "lower"}
        One direction gets all of alpha, and the other is never claimed. scipy's ``"greater"`` and
        ``"less"`` mean the same.
    rule : {"joint", "pairwise", "worst-case"}
        The ANOVA paper's three regions, or the pairs paper's six. Under ``"worst-case"`` each bound
        holds at every true effect by itself: levels are the p-values of the t-test and of two
        one-sided tests, "equal" needs `min_effect`, and the papers' options below are refused.
    priors : sequence, default (1/3, 1/3, 1/3)
        The prior probabilities of lower, equal and higher.
    omega0 : float, default 1
        The precision of the half-normal effect, in units of one observed difference's.
    as_published : bool, default False
        Follow Procedure A to the letter: overlapping regions are undecided, and "equal" is
        offered at any sample size.
    split, stein_tail : float, default 0.5 and 0.05
        The part of each group that estimates the variance under ``variance="split"``; the tail
        probability of the variance's interval under ``variance="stein"``.
    restrictions, risk, multipliers : float or mapping, optional
        In place of alpha and beta: the papers' r or γ by region, a bound on the averaged risk,
        or given Lagrange multipliers by region. ``multipliers="least-divergent"`` solves them for
        the hardest comparison alone, and uses them for all. The joint rule's regions are "lower",
        "equal" and "higher". The pairwise rule's are "higher/equal", which accepts higher against
        equal, and the five others of that form.
    losses : sequence, default (1, 1)
        The papers' K₀ and K₁.

    References
    ----------
    .. [1] Kachiashvili, Kachiashvili and SenGupta (2025), "Solving ANOVA problem with restricted
       Type I and Type II error rates": the ANOVA paper.
    .. [2] The same (2024), "Consideration of directional hypotheses in pairs for making a decision
       with given reliability": the pairs paper."""


def with_options(cls: type[T]) -> type[T]:
    """Fill in a docstring's `{options}`, or single ones such as `{null}`."""
    entries = {"options": _OPTIONS}
    entries |= {each.partition(" :")[0]: each for each in re.split(r"\n    (?=\w)", _OPTIONS)}
    cls.__doc__ = re.sub(r"\{([\w, ]+)\}", lambda x: entries.get(x[1], x[0]), cls.__doc__ or "")
    return cls


@dataclass(frozen=True, repr=False)
class Estimator(Settings, PlannedLooks, Generic[R]):
    """Subclasses differ only in the contrasts they choose."""

    _result: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        with_options(cls)

    def fit(self, data: object, **file_options: Any) -> R:
        """Decide every comparison.

        Parameters
        ----------
        data : table or path
            A pandas, polars or PyArrow table, a dict of columns, a lazy frame, or a file.
        **file_options
            The keywords of `cbmframe.read`. Of those, `missing` and `keep` suit any table.

        Returns
        -------
        AnovaResult or DirectionalResult
            A decision for each comparison.

        Examples
        --------
        >>> from cbmframe import Anova
        >>> Anova("len ~ dose").fit("examples/data/toothgrowth.csv").verdict
        'increasing'
        """
        specification = self._specification
        sample = read_sample(data, specification.request, file_options)
        return self._result(fit_sample(specification, sample))

    def fit_summary(self, summary: object, **file_options: Any) -> R:
        """Decide from a table with a row for each group, and the columns n, mean and sd.

        The formula names the column of groups, and any `|` column. Without a formula, the groups
        are in a column named group. A binomial or Poisson `distribution` needs no sd. The names
        count and std serve for n and sd.

        Parameters
        ----------
        summary : table or path
            The groups' sizes, means and SDs.
        **file_options
            As for `fit`.

        Returns
        -------
        AnovaResult or DirectionalResult
            A decision for each comparison.

        Examples
        --------
        >>> from cbmframe import Anova
        >>> table = {"group": ["a", "b"], "n": [20, 20], "mean": [5.0, 8.0], "sd": [2.0, 2.5]}
        >>> Anova().fit_summary(table).all("higher")
        True
        """
        if self.formula is None:
            return replace(self, formula="mean ~ group").fit_summary(summary, **file_options)
        request = self._specification.request
        self._specification.refuse_sampling("fit_summary", "Use fit on the rows themselves.")
        if request.paired is not None:
            raise OptionError(
                "Group summaries cannot show how pairs differ. Summarise the differences instead, "
                "and use the formula 'difference ~ 1' without paired."
            )
        if request.split is not None:
            raise OptionError(
                'variance="split" needs the rows themselves. Use fit instead of fit_summary.'
            )
        sample = read_summary(summary, request, file_options)
        return self._result(fit_sample(self._specification, sample))

    def sequential(
        self,
        max_n: int | None = None,
        every: int | Mapping[Any, int] = 1,
        stop: Literal["each", "all"] = "each",
        *,
        streams: int | Iterable[object] | None = None,
        min_n: int | None = None,
        early_claims: bool = False,
    ) -> "Monitor":
        """Start a monitor, whose error bounds hold however often it is looked at.

        Parameters
        ----------
        max_n : int, optional
            The last look comes once each group has this many observations.
        every : int or mapping, default 1
            The observations that each group adds between looks.
        stop : {"each", "all"}
            Whether each comparison stops on its own, or all run until one look decides them all.
        streams : int or sequence, optional
            The labels after ``|``, or how many there may be, where the first batch lacks some.
        min_n : int, optional
            The observations in each group at the first look. By default, `every`.
        early_claims : bool, default False
            With `min_effect`, let an effect far above it stop the study at once.

        Returns
        -------
        Monitor
            A study that has seen no rows.

        References
        ----------
        .. [1] Wald (1947), "Sequential Analysis".

        Examples
        --------
        >>> from cbmframe import DirectionalTest
        >>> DirectionalTest("y ~ arm", min_effect=0.5).sequential(max_n=500, every=10).done
        False
        """
        from cbmframe.estimators.monitor import start_monitor

        return start_monitor(
            self._specification,
            max_n=max_n,
            every=every,
            stop=stop,
            streams=streams,
            min_n=min_n,
            early_claims=early_claims,
        )

    def operating_characteristics(
        self,
        effect: ArrayLike,
        *,
        n: "EachGroup",
        sd: "EachGroup | None" = None,
        base: float | None = None,
        comparisons: int = 1,
    ) -> "pd.DataFrame":
        """The probability of each decision in a fixed sample, at each true difference.

        Parameters
        ----------
        effect : float or array_like
            True values of the mean, difference or ratio. A ratio may be a change, such as "-10%".
        n : int or sequence
            The size of each group, or the number of pairs.
        sd : float or sequence
            The true SD within each group, or of the paired differences. By default, `sigma`.
        base : float, optional
            The reference group's true mean, which a ratio of means needs. Without `sd`, it is the
            rate of a 0/1 outcome, or of a Poisson one.
        comparisons : int, default 1
            How many comparisons share alpha and beta.

        Returns
        -------
        pandas.DataFrame
            ``effect, lower, equal, higher, undecided, expected_n``. Its ``attrs["error"]`` is the
            numerical error of the probabilities, and its ``plot()`` draws them.

        Examples
        --------
        >>> from cbmframe import DirectionalTest
        >>> plan = DirectionalTest("y ~ arm", rule="worst-case")
        >>> print(plan.operating_characteristics(0.5, n=64, sd=1)["higher"][0].round(2))
        0.8
        """
        from cbmframe.comparisons.planning import fixed_prospects
        from cbmframe.results.planning import characteristics_frame

        return characteristics_frame(
            fixed_prospects(self._specification, effect, n, sd, base, comparisons)
        )

    def sample_size(
        self,
        effect: float | str,
        *,
        sd: "EachGroup | None" = None,
        base: float | None = None,
        probability: float = 0.8,
        comparisons: int = 1,
        looks: int | Iterable[float] | None = None,
    ) -> int:
        """The smallest group size that gives the right decision with the given probability.

        Parameters
        ----------
        effect : float or str
            The true effect. The right decision is "equal" for no difference, or for one smaller
            than `min_effect`, and otherwise its direction.
        sd, base, comparisons : optional
            As for `operating_characteristics`.
        probability : float, default 0.8
            The power.
        looks : int or sequence, optional
            Plan for `interim` with these looks, and optimal boundaries. Its `total` is the sum of
            the groups' sizes. The power is simulated, so the size is good to about 1%.

        Returns
        -------
        int
            The size of each group, or the number of pairs.

        Examples
        --------
        >>> from cbmframe import DirectionalTest
        >>> DirectionalTest("y ~ arm", rule="worst-case").sample_size(0.5, sd=1)
        64
        """
        from cbmframe.comparisons.planning import sample_size

        fixed = sample_size(self._specification, effect, sd, base, probability, comparisons)
        if looks is None:
            return fixed.size
        from cbmframe.monitoring.interim.planning import interim_size

        return interim_size(self._specification, looks, fixed)
