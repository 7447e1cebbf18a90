"""Tests of assumed variances: Bartlett's (1937) of homogeneity, and the chi-square test of one."""

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels import student
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.effects import student_quantile
from cbmframe.means.variances.base import satterthwaite

#: How often normal data that do have the assumed variances may be said not to. Conventional.
FALSE_ALARMS = 0.01
#: Derived: a variance understated by this factor doubles the errors where large families decide.
UNDERSTATED = 1.15


def variance_ratios(contrasts: Contrasts, variances: Floats, df: Floats, assumed: Floats) -> Floats:
    """Each comparison's variance at its groups' own variances, over that at the `assumed` ones.

    It is shaped (analysis, contrast).
    """
    weights = contrasts.term_weights**2 / contrasts.terms(df + 1)
    own = (weights * contrasts.terms(variances)).sum(axis=0)
    return own / (weights * contrasts.terms(np.broadcast_to(assumed, df.shape))).sum(axis=0)


def bartlett_rejects(variances: Floats, df: Floats, level: Floats | float) -> Bools:
    """Bartlett's (1937) test of each row of variances."""
    from scipy.special import chdtrc

    known = df > 1e-6
    df, groups = np.where(known, df, np.nan), known.sum(axis=1)
    total = np.nansum(df, axis=1)
    logs = np.log(variances * (total / np.nansum(df * variances, axis=1))[:, None])
    scale = 1 + (np.nansum(1 / df, axis=1) - 1 / total) / (3 * (groups - 1))
    return chdtrc(groups - 1, -np.nansum(df * logs, axis=1) / scale) < level


def exceeds_known_variance(
    contrasts: Contrasts, variances: Floats, df: Floats, given: Floats, alarms: float
) -> Bools:
    """The chi-square test that each comparison varies as `given` variances say, by Bonferroni."""
    ratio = variance_ratios(contrasts, variances, df, given).ravel()
    found = ratio > UNDERSTATED
    if found.any():
        from scipy.special import chdtrc

        # The given variances' df would miss a large noisy group, and the rows' own a small one.
        count = df + 1
        df = np.fmax(
            *(satterthwaite(each / count, count, contrasts) for each in (variances, given))
        )
        found[found] = chdtrc(df[found], (df * ratio)[found]) < alarms / len(ratio)
    return found


def real_size(tail: Floats, df: Floats, real_df: Floats, ratio: Floats | float = 1.0) -> Floats:
    """A two-sided test's real size, where the true variance is `ratio` times the estimated."""
    threshold = student_quantile(np.log(tail / 2), df) / np.sqrt(ratio)
    threshold = np.minimum(threshold, student.LARGEST_STATISTIC)
    return 2 * np.exp(student.apply(student.both_tails, 2, threshold, real_df)[0])
