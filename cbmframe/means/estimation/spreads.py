"""Whether the groups' own spreads belie one variance, or a given one."""

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels import student
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.effects import student_quantile
from cbmframe.reduction.records import Sample

#: How often normal data that do have the assumed spreads may be said not to.
FALSE_ALARMS = 0.01
#: A true variance this many times the assumed one doubles the errors where large families decide.
UNDERSTATED = 1.15


def own_spreads(sample: Sample) -> tuple[Floats, Floats]:
    """Each group's variance, about the model if there is one, and its df."""
    if sample.adjustment is not None:
        return sample.adjustment.spreads, sample.adjustment.spread_df
    return sample.compared.variance, sample.compared.count - 1.0


def variance_ratios(sample: Sample, contrasts: Contrasts, assumed: Floats) -> tuple[Floats, Floats]:
    """Each comparison's variance at its groups' own spreads, over that at the `assumed` ones.

    It comes with Satterthwaite's df, and both are shaped (analysis, contrast).
    """
    spreads, df = own_spreads(sample)
    terms = contrasts.terms
    weights = contrasts.term_weights**2 / terms(df + 1)
    parts = weights * terms(spreads)
    total = parts.sum(axis=0)
    ratio = total / (weights * terms(np.broadcast_to(assumed, df.shape))).sum(axis=0)
    return ratio, total**2 / (parts**2 / terms(df)).sum(axis=0)


def spreads_differ(spreads: Floats, df: Floats, level: Floats | float) -> Bools:
    """Bartlett's (1937) test of each row of variances."""
    from scipy.special import chdtrc

    known = df > 1e-6
    df, groups = np.where(known, df, np.nan), known.sum(axis=1)
    total = np.nansum(df, axis=1)
    logs = np.log(spreads * (total / np.nansum(df * spreads, axis=1))[:, None])
    scale = 1 + (np.nansum(1 / df, axis=1) - 1 / total) / (3 * (groups - 1))
    return chdtrc(groups - 1, -np.nansum(df * logs, axis=1) / scale) < level


def is_clearly_understated(ratio: Floats, df: Floats, level: float) -> Bools:
    """Where a variance on `df` is too many times the given one, for chance and for the bounds."""
    found = ratio > UNDERSTATED
    if found.any():
        from scipy.special import chdtrc

        found[found] = chdtrc(df[found], (df * ratio)[found]) < level
    return found


def real_size(tail: Floats, df: Floats, real_df: Floats, ratio: Floats | float = 1.0) -> Floats:
    """A two-sided test's real size, where the true variance is `ratio` times the estimated."""
    threshold = student_quantile(np.log(tail / 2), df) / np.sqrt(ratio)
    threshold = np.minimum(threshold, student.LARGEST_STATISTIC)
    return 2 * np.exp(student.apply(student.both_tails, 2, threshold, real_df)[0])
