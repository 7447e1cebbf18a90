"""Directional tests of one mean or one difference, alone or by the thousand."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cbmframe.comparisons.fit import fit_estimates
from cbmframe.errors import OptionError, quoted
from cbmframe.estimators.base import Estimator
from cbmframe.formula.parser import Formula
from cbmframe.means.estimates import Estimates
from cbmframe.reduction.summaries import read_covariance, read_estimates
from cbmframe.results.comparisons import DirectionalResult


@dataclass(frozen=True, repr=False, kw_only=True)
class DirectionalTest(Estimator[DirectionalResult]):
    """Decide whether a mean or a difference is lower than, equal to or higher than `null`.

    Parameters
    ----------
    formula : str, optional
        Such as ``"y ~ 1"``, ``"y ~ group"`` or ``"y ~ group | gene"``. `fit_estimates` needs none.
    {options}

    Examples
    --------
    >>> DirectionalTest("y ~ 1", null=10).fit({"y": [12.1, 11.4, 12.8, 11.9]}).verdict
    'higher'
    """

    _result = DirectionalResult

    def _check_formula(self, formula: Formula) -> None:
        super()._check_formula(formula)
        if self.paired is None:
            return
        if not formula.right:
            raise OptionError(
                f"paired matches rows of two groups, but {quoted(formula.text)} has no groups. "
                "For pairs side by side, write 'I(after - before) ~ 1' without paired."
            )
        if self.counts is not None:
            raise OptionError(
                "A pair is one row from each group, so paired cannot be combined with counts. Put "
                "each pair on one row, and write 'I(after - before) ~ 1'."
            )
        if self._options_by_group(formula):
            raise OptionError(
                "With paired, sigma and split describe the differences, so each is one number."
            )

    def _pair_column(self) -> str | None:
        """Pairs are reduced to their differences, unless there is more to the design."""
        formula = self._parsed
        has_terms = formula is not None and (len(formula.right) > 1 or bool(formula.cluster))
        is_plain = not has_terms and self.cluster is None and self.weights is None
        return self.paired if is_plain else None

    def fit_estimates(
        self,
        estimate: ArrayLike,
        se: ArrayLike | None = None,
        *,
        cov: ArrayLike | None = None,
        n: ArrayLike | None = None,
        df: ArrayLike | None = None,
        labels: ArrayLike | None = None,
    ) -> DirectionalResult:
        """Decide a family of ready-made estimates, such as a regression's coefficients.

        Parameters
        ----------
        estimate, se : array_like
            The estimates and their standard errors.
        cov : array_like, optional
            Their covariance matrix, in place of `se`. Step-down then uses their correlations.
        n : array_like, optional
            The effective sample size of each. It is needed unless `min_effect` is set, or the
            rule is ``"worst-case"``.
        df : array_like, optional
            The degrees of freedom of each standard error. By default they are infinite.
        labels : array_like, optional
            A name for each, shown as `outcome`. By default, the index of a pandas `estimate`, or
            else positions from 0.

        Returns
        -------
        DirectionalResult
            A decision for each estimate.

        Examples
        --------
        >>> result = DirectionalTest(min_effect=1).fit_estimates([2.5, 0.1], [0.3, 0.2])
        >>> result.to_polars()["decision"].to_list()
        ['higher', 'equal']
        """
        self._specification.refuse_sampling("fit_estimates", "It takes the errors as given.")
        of_rows = ("order", "paired", "control", "success", "compare", "wide")
        for name in ("sigma", "variance", "distribution", *of_rows):
            if name in self._changed_options():
                raise OptionError(
                    f"fit_estimates takes the standard errors as given, so leave {name} out."
                )
        if self._specification.outcomes.scale != "difference" or isinstance(self.min_effect, str):
            raise OptionError(
                "fit_estimates takes the estimates on their own scale, so leave scale out, and "
                "give min_effect in their units. For ratios, pass their logarithms."
            )
        if n is None and self.min_effect is None and self.rule != "worst-case":
            raise OptionError(
                "fit_estimates needs to know what a real difference looks like. Set min_effect to "
                "the smallest one that matters, or pass n, the sample size behind each estimate. "
                'rule="worst-case" needs neither.'
            )
        if (se is None) == (cov is None):
            raise OptionError("fit_estimates needs either se, or cov for their covariance.")
        covariance = None if cov is None else read_covariance(estimate, cov)
        se = se if covariance is None else np.sqrt(np.diagonal(covariance))
        names, columns = read_estimates(estimate, se, n=n, df=df, labels=labels)
        estimates = Estimates(
            columns["estimate"],
            columns["se"],
            columns["df"] if df is not None else np.full(len(names), np.inf),
            columns["n"] if n is not None else np.full(len(names), np.nan),
        )
        return DirectionalResult(fit_estimates(self._specification, estimates, names, covariance))
