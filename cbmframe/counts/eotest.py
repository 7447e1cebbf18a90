"""EOTEST: the statistic with the best power against random local alternatives, eq. 4.5-4.16.

It sees only what the null law is conditioned on, so the chosen test keeps its size. All candidates
are scored on the same simulated tables, so luck that helps one helps the others alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.counts.design import CountDesign
from cbmframe.counts.disparities import Disparity
from cbmframe.counts.laws import tie_mark
from cbmframe.counts.models import NullModel
from cbmframe.counts.simulation import Seed
from cbmframe.progress import track

_BUDGET = 1e9
_MOST_EFFORT = 10
_TAIL_DRAWS = 100  # conventional: draws beyond the critical value, for a 10% error in the size
_NEAREST, _CLOSE_ERRORS = 0.25, 2  # conventional: a share of the mean distance; standard errors


@dataclass(frozen=True)
class StatisticSelection:
    """Each candidate's test as it would be run: `size` and `power` are at its `critical_value`.

    That is an approximate method's own where one is forced, and is otherwise simulated. `gain`
    (eq. 4.13) compares the tests at a size of exactly alpha, which a lumpy statistic reaches by
    rejecting its due share of ties. `close` marks those within simulation error of the chosen one.
    """

    names: tuple[str, ...]
    critical_value: Floats
    size: Floats
    power: Floats
    gain: Floats
    close: Bools
    chosen: int
    alternatives: int


def local_alternative(design: CountDesign, rng: np.random.Generator) -> tuple[Floats, float]:
    """Random shares near the hypothesis (eq. 4.11), and their distance from it (eq. 4.12)."""
    raised = np.zeros(len(design.shares), dtype=bool)
    unsplit = design.widths > 1
    while unsplit.any():
        cells = design.spread(unsplit)
        raised[cells] = rng.random(np.count_nonzero(cells)) < 0.5
        unsplit &= design.total(raised.astype(int)) % design.widths == 0
    up, down = design.total(design.shares * raised), design.total(design.shares * ~raised)
    moved = np.minimum(up, down) / np.sqrt(design.sizes)
    side = np.where(raised, design.spread(up), -design.spread(down))
    shares = design.shares * np.maximum(1 + design.spread(moved) / side, 0.0)
    return shares, float(2 * np.average(moved, weights=design.sizes))


def select(
    model: NullModel,
    candidates: Sequence[Disparity],
    alpha: float,
    alternatives: int,
    resamples: int,
    seed: Seed,
    critical: Floats | None = None,
) -> StatisticSelection:
    """Calibrate every candidate, measure its size on fresh draws, and then its power.

    `critical` holds the critical values of an approximate method, with NaN where it has none.
    """
    effort = min(max(_BUDGET / model.cost(resamples, tilted=True), 1), _MOST_EFFORT)
    draws = int(max(resamples * effort, min(_TAIL_DRAWS / alpha, 100 * resamples * effort, 2e6)))
    tests = _CandidateTests(model.simulate(candidates, draws, (*seed, 0)).totals, alpha, critical)
    size = tests.rates(model.simulate(candidates, draws, (*seed, 1)).totals)[2]
    rng, each = np.random.default_rng([*seed, 2]), -(-draws // alternatives)
    rates, distances = [], np.empty(alternatives)
    for index in track(range(alternatives), "Choosing a statistic", alternatives):
        shares, distances[index] = local_alternative(model.support, rng)
        totals = model.simulate(candidates, each, (*seed, 3, index), truth=shares).totals
        rates.append(tests.rates(totals))
    # An alternative that moves only a rare share would otherwise magnify its simulation error.
    weights = 1 / np.maximum(distances, max(distances.mean() * _NEAREST, 1e-100))
    powers, even_powers, real_powers = np.swapaxes(rates, 0, 1)
    gains = (even_powers - alpha) * weights[:, None]
    power, gain = powers.mean(axis=0), gains.mean(axis=0)
    # A test that can never reject wins nothing by its ties.
    eligible = power > 0 if power.any() else np.ones(len(power), dtype=bool)
    chosen = int(np.argmax(np.where(eligible, gain, -np.inf)))
    shortfalls = gains[:, [chosen]] - gains
    noise = np.sqrt(shortfalls.var(axis=0) / alternatives + weights.mean() ** 2 * alpha / draws)
    close = eligible & (gain[chosen] - gain <= _CLOSE_ERRORS * noise)
    names = tuple(candidate.name for candidate in candidates)
    described = tests.used, size, real_powers.mean(axis=0)
    return StatisticSelection(names, *described, gain, close, chosen, alternatives)


class _CandidateTests:
    """Critical values from null draws shaped (statistic, draw), and the share of ties to reject."""

    def __init__(self, null: Floats, alpha: float, used: Floats | None) -> None:
        rank = null.shape[1] - 1 - int(alpha * null.shape[1])
        self.critical = np.partition(null, rank, axis=1)[:, rank]
        self.used = self.critical if used is None else used
        above, tied = self._above_and_tied(null)
        self._tie_share = (alpha - above) / tied

    def _above_and_tied(self, totals: Floats) -> tuple[Floats, Floats]:
        critical = self.critical[:, None]
        above = (tie_mark(totals) > critical).mean(axis=1)
        return above, (totals >= tie_mark(critical)).mean(axis=1) - above

    def rates(self, totals: Floats) -> tuple[Floats, Floats, Floats]:
        """How often each test rejects: plainly, with its share of the ties, and as it is run."""
        above, tied = self._above_and_tied(totals)
        real = (tie_mark(totals) > self.used[:, None]).mean(axis=1)
        return above, above + self._tie_share * tied, np.where(np.isnan(self.used), np.nan, real)
