"""The MMRM: a free covariance among each subject's visits, by restricted maximum likelihood."""

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import DataError, quoted
from cbmframe.means.fitters.model.likelihood import BlockSums, RestrictedFit, Standardized
from cbmframe.means.fitters.model.newton import BOUNDARY, FLAT, minimise, unidentified
from cbmframe.means.fitters.model.satterthwaite import solution_at
from cbmframe.means.fitters.model.solution import (
    ModelMatrices,
    ModelSolution,
    VarianceComponent,
    Visits,
)

# Conventional. A step takes time as the sixth power of the visits.
MAX_VISITS = 30
MAX_VISITS_BY_EFFECTS = 5000


def solve_unstructured(matrices: ModelMatrices) -> ModelSolution:
    visits = matrices.visits
    assert visits is not None
    count, effects = len(visits.labels), matrices.fixed.shape[1]
    if count > MAX_VISITS or count * effects > MAX_VISITS_BY_EFFECTS:
        raise DataError(
            f"The model is too large. {visits.name} has {count:,} visits and {effects:,} fixed "
            f"effects, and the limits are {MAX_VISITS} visits and {MAX_VISITS_BY_EFFECTS:,} for "
            "their product. Use fewer visits, or a random slope such as (time | subject)."
        )
    seen = np.zeros((visits.subject.max() + 1, count), dtype=bool)
    seen[visits.subject, visits.visit] = True
    together = seen.T.astype(float) @ seen
    if not together.all():
        first, second = (quoted(visits.labels[index]) for index in np.argwhere(together == 0)[0])
        raise DataError(
            f"In {visits.name}, the visits {first} and {second} are never seen together in one "
            "subject, so their covariance cannot be estimated. Merge or remove visits, or use a "
            "random intercept such as (1 | subject)."
        )
    data = Standardized.of(matrices.outcome, matrices.fixed)
    too_few = DataError(
        f"{visits.name} has too few subjects for its {count} visits, or one visit follows exactly "
        f"from the others: {quoted(visits.labels[together.diagonal().argmin()])} has "
        f"{together.diagonal().min():,.0f}. Remove a visit, or use a random intercept such as "
        "(1 | subject)."
    )
    sds = np.sqrt(np.bincount(visits.visit, data.columns[:, -1] ** 2) / together.diagonal())
    if sds.min() < FLAT:
        raise DataError(
            f"In {visits.name}, the fixed terms fit the visit "
            f"{quoted(visits.labels[sds.argmin()])} exactly: it has too few subjects, or its "
            "outcome does not vary. Remove that visit's rows."
        )
    start = RestrictedFit(_pattern_sums(visits, seen, sds, data), [np.eye(count)])
    if unidentified(start):
        raise too_few

    def check(fit: RestrictedFit) -> None:
        if np.linalg.eigvalsh(fit.leading)[0] < BOUNDARY**2:
            raise too_few

    optimum = minimise(start, check)
    covariance = optimum.fit.leading * np.outer(sds, sds) * data.unit**2
    component = VarianceComponent(visits.name, visits.labels, covariance)
    return solution_at(optimum, data, (component,), data.columns @ optimum.fit.weights)


def _pattern_sums(visits: Visits, seen: np.ndarray, sds: Floats, data: Standardized) -> BlockSums:
    """A block for each subject, or for a common pattern of visits a few with the same sums."""
    count, width = seen.shape[1], data.columns.shape[1]
    rows = np.zeros((*seen.shape, width))
    rows[visits.subject, visits.visit] = data.columns
    rows = rows.reshape(len(seen), -1)
    _, pattern, sizes = np.unique(
        seen @ 2 ** np.arange(count), return_inverse=True, return_counts=True
    )
    copies, enough = np.ones(len(seen)), count * width
    for common in np.flatnonzero(sizes > enough):
        members = np.flatnonzero(pattern == common)
        rows[members[:enough]] = np.linalg.qr(rows[members], mode="r")
        copies[members[:enough]], copies[members[enough:]] = len(members) / enough, 0
    kept = copies > 0
    present = seen[kept][:, :, None] * np.eye(count)
    return BlockSums(
        rows=rows[kept].reshape(-1, width),
        loadings=present * sds,
        base=np.eye(count) - present,  # a missing visit is a row of zeros, with variance 1
        copies=copies[kept],
        sizes=(count,),
        leading=1,
        df=len(data.columns) - len(data.triangle),
    )
