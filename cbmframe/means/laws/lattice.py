"""The continuity correction of means of lattice data, such as ratings: half a step (Yates, 1934).

"Equal" with no minimum effect rests on how seldom a real effect gives an estimate so near the null.
Under a density a tie has no chance, but lattice means often tie. Finding the lattice's span from
the moments is this package's own method.
"""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.threads import slices
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates
from cbmframe.reduction.moments import EPSILON, Moments
from cbmframe.reduction.records import Sample

# Conventional: values that span up to the first number of steps are ratings or small counts. Up to
# the second they are rounded measurements, whose steps matter only at a tie.
_COARSE, _FINE = 20, 1000
# Derived: normal noise with an SD of half a step leaves a ripple of 2·exp(−π²/2), or 1.4%.
_BLURRED = 2.0
# Conventional: the relative error of a sum in any engine, with a margin (see `CANCELLATION`).
_ROUNDING = 1e-12
_BLOCK = 2**18  # elements at a time; no result depends on it


@dataclass(frozen=True, eq=False)
class Resolution:
    """The rows behind the `differences`. Its answers are in their standard errors."""

    sample: Sample
    contrasts: Contrasts
    differences: Estimates

    def extent(self, rows: Ints) -> Floats:
        """The range of the values, on each contrast's scale. NaN where it says nothing."""
        analysis, contrast = np.divmod(rows, len(self.contrasts))
        weights, cells = self.contrasts.weights[contrast], self.sample.observed
        scale = np.maximum([weights, -weights], 0.0).sum(axis=2).max(axis=0)
        of_means = (self.contrasts.groups[contrast] < cells.count.shape[1]).all(axis=1)
        span = _ends(cells)[1][analysis]
        known = of_means & (span > 0)
        if (sums := self.sample.sums) is not None:
            known &= np.isnan(sums.denominator[analysis, 0])  # a ratio of sums has no such range
        return np.where(known, span, np.nan) * scale / self.differences.se[rows]

    def half_step(self, rows: Ints, t: Floats) -> Floats:
        """The continuity correction of the statistics `t`, or 0 where none is called for.

        Each group's rows move the estimate along a lattice. The coarsest counts that the other
        groups' noise does not blur, or else the finest.
        """
        sample = self.sample
        cells = sample.compared
        analysis, contrast = np.divmod(rows, len(self.contrasts))
        groups = self.contrasts.of_groups(cells.count.shape[1]).groups[contrast]
        weights, at = self.contrasts.weights[contrast], (analysis[:, None], groups)
        used, span = weights != 0, _ends(cells)[1][analysis]
        each, se = np.abs(weights) / cells.count[at], self.differences.se[rows]
        widest = each.max(axis=1) * span / 2 / se
        if sample.modelled:  # only a balanced design leaves the means' own contrast
            plain = np.where(used, weights * cells.mean[at], 0.0).sum(axis=1)
            gap = np.abs(plain - self.differences.estimate[rows]) / se
            widest[~(gap < widest / _FINE)] = np.nan
        steps = np.full(len(rows), np.inf)
        for most, asked in ((_COARSE, widest > 0), (_FINE, np.abs(t) < widest / _COARSE)):
            asked &= np.isinf(steps)
            some, places = np.unique(analysis[asked], return_inverse=True)
            steps[asked] = steps_spanned(cells.pick(outcomes=some), most)[places]
        moves, noise = each * (span / steps)[:, None], each**2 * cells.squares[at]
        others = np.sqrt(noise.sum(axis=1, keepdims=True) - noise)
        sharp = np.where(moves > _BLURRED * others, moves, 0.0).max(axis=1)
        half = np.maximum(sharp, np.where(used, moves, np.inf).min(axis=1)) / 2 / se
        return np.where((steps <= _COARSE) | (np.abs(t) < half), half, 0.0)


def _ends(cells: Moments) -> tuple[Floats, Floats]:
    least = np.fmin.reduce(cells.least, axis=1)
    return least, np.fmax.reduce(cells.greatest, axis=1) - least


def steps_spanned(cells: Moments, most: int) -> Floats:
    """The fewest equal steps from each analysis's least value to its greatest that its moments
    allow, or ∞ if that is over `most`.

    Counted in steps from the least, each value x is whole, and so are (x² − x)/2 and
    (x³ − x)/6. Moments are all that an engine returns, so this needs no second pass over the rows.
    They may also fit a coarser lattice than the true one, which errs on the safe side.
    """
    least, span = (each[:, None] for each in _ends(cells))
    n, found = cells.count, np.full(len(span), np.inf)
    mean = ((cells.centre - least) + cells.shift) / span
    variance = cells.squares / n / span**2
    third = cells.skewness * variance**1.5 + mean * (3 * variance + mean**2)
    ends = [(end - least) / span for end in (cells.least, cells.greatest)]
    sums = np.where(n > 0, [n * mean, n * (variance + mean**2), n * third, *ends], 0.0)
    slack = n * (_ROUNDING + 4 * EPSILON * np.abs(least) / span)
    total, tried = sums[0].sum(axis=1, keepdims=True), np.arange(1.0, most + 1)
    for block in slices(len(span), _BLOCK // most):
        off = np.abs(total[block] * tried - (total[block] * tried).round())
        rows, places = np.nonzero(off <= slack[block].sum(axis=1, keepdims=True) * tried)
        rows, k = rows + block.start, tried[places, None]
        first, second, cubes, low, high = (
            each[rows] * k**power for each, power in zip(sums, (1, 2, 3, 1, 1), strict=True)
        )
        whole = np.array([low, high, first, (second - first) / 2, (cubes - first) / 6])
        fits = np.abs(whole - whole.round()) <= slack[rows] * np.array([k, k, k, k**2, k**3])
        fits = fits.all(axis=(0, 2))
        np.minimum.at(found, rows[fits], k[fits, 0])
    return found
