"""Boundary-crossing probabilities of a Gaussian random walk, by recursive numerical integration.

Looks that are left out of a long study are made up for by Siegmund's correction for overshoot.

References
----------
Armitage, McPherson and Rowe (1969), "Repeated significance tests on accumulating data".
Siegmund (1985), "Sequential Analysis: Tests and Confidence Intervals".
"""

import math
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.kernels.sequential.boundaries import find_edges
from cbmframe.kernels.sequential.columns import StoppingRule
from cbmframe.kernels.sequential.recursion import carry, share_polynomials
from cbmframe.means.policy import EQUAL, UNDECIDED
from cbmframe.means.sequential.edges import sum_edges

MOST_EXACT_LOOKS = 10_000  # conventional, for time
FARTHEST_LOOK = 10**12  # conventional: a study without max_n is followed this far

# Derived, as −ζ(1/2)/√(2π): a random walk watched at steps of unit SD crosses a boundary as
# Brownian motion crosses one this much further out.
_OVERSHOOT = 0.5825971579

# Conventional: the grid's spacing, in SDs of one look's increment, halves before each of these
# looks. Early boundaries sit on steep tails.
_FINER_BEFORE = (4, 32, 256)


@dataclass(frozen=True)
class LookTiming:
    """A look follows `first_step`, every `stride` steps after it, and the last if there is one."""

    first_step: int = 1
    stride: int = 1
    last_step: int | None = None

    @property
    def looks(self) -> int | None:
        return None if self.last_step is None else int(self.looks_by(self.last_step))

    def looks_by(self, step: Ints | int) -> Ints:
        """The number of the look at a step."""
        return np.where(step < self.first_step, 0, 1 - (self.first_step - step) // self.stride)

    def steps_at(self, looks: Floats | Ints) -> Floats:
        return np.minimum(self.first_step + (looks - 1) * self.stride, self.last_step or np.inf)

    def latest_look(self, steps: Ints) -> Ints:
        """The step of the last look that so many steps allow."""
        if self.stride == 1:  # whole numbers are slow to divide
            return steps
        regular = steps - (steps - self.first_step) % self.stride
        return np.where(steps == self.last_step, steps, regular)


@dataclass(frozen=True, eq=False)
class LookSchedule:
    """The steps at which a study is followed.

    Late in a long study only some looks are listed. `widening` is how far the regions then grow to
    make up for the rest, in SDs of one step.
    """

    steps: Floats
    widening: Floats


def schedule_of(timing: LookTiming, in_full: int = MOST_EXACT_LOOKS, gap: int = 16) -> LookSchedule:
    """Every look up to `in_full`; then every `gap`-th, with the gap growing as the study does."""
    last = timing.looks or FARTHEST_LOOK
    parts, reached = [np.arange(1.0, min(last, in_full) + 1)], in_full
    while reached < last:
        parts.append(np.arange(reached + gap, min(4 * reached, last) + gap, gap, dtype=float))
        reached, gap = 4 * reached, 4 * gap
    looks = np.minimum(np.concatenate(parts), last)
    widening = _OVERSHOOT * math.sqrt(timing.stride) * (np.sqrt(np.diff(looks, prepend=0.0)) - 1)
    return LookSchedule(timing.steps_at(looks), widening)


def edges_of(rules: Floats, steps: Floats, d: Floats) -> Floats:
    """At each look: the top of lower, the two ends of equal, and the bottom of higher."""
    edges = np.empty((len(steps), 4))
    find_edges.for_work(len(steps), compile_from=300)(rules, steps, d, edges)
    return edges


class RandomWalk:
    """The running sum of steps with unit variance, between the boundaries of a rule."""

    def __init__(self, rule: StoppingRule, schedule: LookSchedule) -> None:
        below, above = rule.min_effect * rule.reach_below, rule.min_effect
        self._model = float(below), float(above), float(rule.information)
        self._steps = schedule.steps
        self._edges = sum_edges(rule, schedule.steps)
        self._edges += np.outer(schedule.widening, [1.0, -1.0, 1.0, -1.0])
        self._spacings = _spacings(schedule.steps)

    def chances(self, effect: float) -> tuple[Floats, float]:
        """The chance of each decision at a true effect, and the expected number of steps."""
        exits, going = self._carry(self._edges - effect * self._steps[:, None], False, 1e-12)
        chances = np.clip(exits[EQUAL], 0.0, 1.0)
        chances[UNDECIDED] = going[-1]
        return chances, float(self._steps[0] + going[:-1] @ np.diff(self._steps))

    def errors(self, least_mass: float = 1e-12) -> Floats:
        """P(decision | hypothesis), by [hypothesis, decision]. Only wrong decisions are exact."""
        return np.maximum(self._carry(self._edges, True, least_mass)[0], 0.0)

    def _carry(self, edges: Floats, with_rivals: bool, least_mass: float) -> tuple[Floats, Floats]:
        exits, going = np.zeros((3, 4)), np.zeros(len(self._steps))
        grid = (self._steps, self._spacings, edges, share_polynomials())
        carry(*self._model, *grid, with_rivals, least_mass, exits, going)
        return exits, going


def _spacings(steps: Floats) -> Floats:
    """Grids that resolve the increments on both sides of each look."""
    increments = np.diff(steps, prepend=0.0) / steps[0]
    smaller = np.minimum(increments, np.append(increments[1:], np.inf))
    halvings = len(_FINER_BEFORE) - np.searchsorted(_FINER_BEFORE, np.arange(1, len(steps) + 1))
    exponent = np.maximum(np.floor(np.log2(smaller) / 2) - 1 - halvings, -13)
    return math.sqrt(steps[0]) * 2.0**exponent
