"""The optimal group sequential design in the normal model, by backward induction.

The score at time t is N(θt, t), with θ = 0 or ±d. The design minimises the mean size over those
three, subject to the restrictions on errors. That is the constrained Bayesian problem with a cost
for sampling. All expectations are taken under θ = 0, by the likelihood ratios L±.

References
----------
Eales and Jennison (1992), "An improved method for deriving optimal one-sided group sequential
tests".
"""

from functools import lru_cache

import numpy as np

from cbmframe.arrays import Floats

# Conventional: a study that ends undecided costs as much as this many whole studies. It has no
# effect on a design whose total is large enough always to decide.
_COST_OF_UNDECIDED = 10.0
# Numerical: the SDs that a grid or a kernel spans, the grid's coarsest step, its points in the SD
# of one increment, and the range of a logarithm.
_REACH, _STEP, _POINTS_PER_SD, _LARGEST_LOG = 8.0, 0.03, 4, 300.0


class _Problem:
    """The costs on a grid of scores, shaped (look, score)."""

    def __init__(self, times: Floats, drift: float, wrong_signs: bool) -> None:
        self.gaps = np.diff(times, prepend=0.0)
        step = min(np.sqrt(self.gaps.min()) / _POINTS_PER_SD, _STEP)
        self.half = int((drift / 2 + _REACH) / step)
        score = step * np.abs(np.arange(-self.half, self.half + 1))
        near, far = (
            np.exp((sign * drift * score - drift**2 * times[:, None] / 2).clip(max=_LARGEST_LOG))
            for sign in (1, -1)
        )
        self.claim, self.equal = 1 + far * wrong_signs, near + far + 1e-300
        self.sampling = (1 + near + far) / 3
        self.kernels = []
        for sd in np.sqrt(self.gaps) / step:
            kernel = np.exp(-((np.arange(-int(_REACH * sd), int(_REACH * sd) + 1) / sd) ** 2) / 2)
            self.kernels.append(kernel / kernel.sum())

    def _smoothed(self, values: Floats, look: int) -> Floats:
        """All values are symmetric about a score of 0, so half of them are found."""
        reach = len(kernel := self.kernels[look]) // 2
        padded = np.concatenate([values[self.half - reach :], np.full(reach, values[-1])])
        upper = np.convolve(padded, kernel, "valid")
        return np.concatenate([upper[:0:-1], upper])

    def errors(self, log_multipliers: Floats) -> Floats:
        """At each look, the chance of one claim under the null, and of "equal" at one margin."""
        one, two = np.exp(log_multipliers)
        claim, equal, going = one * self.claim, two * self.equal, np.empty(self.claim.shape)
        going[-1] = _COST_OF_UNDECIDED * self.sampling[-1]
        for look in range(len(going) - 1, 0, -1):
            least = np.minimum(np.minimum(claim[look], equal[look]), going[look])
            going[look - 1] = self.gaps[look] * self.sampling[look - 1]
            going[look - 1] += self._smoothed(least, look)
        claims = _part_cheaper(claim, np.minimum(equal, going))
        equals = _part_cheaper(equal, np.minimum(claim, going))
        mass, found = np.zeros(going.shape[1]), np.empty((2, len(going)))
        mass[self.half] = 1.0
        for look in range(len(going)):
            mass = self._smoothed(mass, look)
            found[:, look] = mass @ claims[look] / 2, (mass * self.equal[look]) @ equals[look] / 2
            mass *= (1 - claims[look] - equals[look]).clip(0)
        return found


def _part_cheaper(cost: Floats, other: Floats) -> Floats:
    """The part of each grid cell in which `cost` is less, so that errors vary smoothly."""
    gain = np.log(other / cost)
    return np.clip(0.5 + gain / (np.abs(np.gradient(gain, axis=1)) + 1e-12), 0.0, 1.0)


@lru_cache(maxsize=512)
def optimal_spending(
    fractions: tuple[float, ...], drift: float, claim: float, margin: float, wrong_signs: bool
) -> Floats:
    """The part of its error that the design has spent by each look: a claim's, and a margin's.

    `claim` and `margin` are those errors. With `wrong_signs`, a claim also costs where the truth
    lies at the opposite margin.
    """
    from scipy.optimize import least_squares

    problem, wanted = _Problem(np.array(fractions), drift, wrong_signs), np.array([claim, margin])

    def excess(log_multipliers: Floats) -> Floats:
        return np.log(problem.errors(log_multipliers).sum(axis=1) / wanted + 1e-9)

    # By Wald's approximation, the size falls as 2/d² times the logarithm of an error.
    start = -np.log(wanted * drift**2)
    solved = least_squares(excess, start, diff_step=1e-4, xtol=1e-4, ftol=1e-6, max_nfev=40)
    spent = problem.errors(solved.x).cumsum(axis=1)
    spent[:, -1] += 1e-9 * wanted  # an error that the design never makes is due at the end
    return np.asarray(spent / spent[:, -1:])
