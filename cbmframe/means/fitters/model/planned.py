"""A layout's standard errors and Satterthwaite df at given variances, for power (Stroup, 2002).

The rows are rotated into the span of X and Z, beyond which they bear only on the residual variance.
The df come from REML's expected information, ½ tr(P Vⱼ P Vₖ), where V is linear in the parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from cbmframe.arrays import Floats, bounds_of, quadratic_forms
from cbmframe.errors import OptionError, listed, quoted
from cbmframe.means.covariance import square_root
from cbmframe.means.fitters.model.normal import NormalModel
from cbmframe.means.fitters.model.solution import ModelMatrices, ModelSolution, RandomEffects

RESIDUAL = "residual"
_MOST_EFFECTS = 3000  # a limit on time, which grows as its cube
_FLAT = 1e-10  # an eigenvalue, beside the largest, that is rounding


@dataclass(frozen=True, eq=False, kw_only=True)
class PlannedSolution(ModelSolution):
    """`slopes` are the covariance's derivatives, in parameters whose estimates have `spread`."""

    slopes: Floats
    spread: Floats

    def df(self, contrasts: Floats) -> Floats:
        variance = quadratic_forms(contrasts, self.covariance)
        slopes = quadratic_forms(contrasts, self.slopes)
        return 2 * variance**2 / (slopes * (self.spread @ slopes)).sum(axis=0)

    def denominator_df(self, hypothesis: Floats) -> tuple[float, float]:
        return float(self.df(hypothesis).min()), 1.0


@dataclass(frozen=True, eq=False)
class PlannedModel(NormalModel):
    """`sd` has, by source, an SD; or one for each of its effects; or their covariance matrix."""

    sd: Mapping[str, Floats]

    def solve(self, matrices: ModelMatrices) -> ModelSolution:
        from scipy import sparse

        terms, covariances, residual = self._sources(matrices)
        x, rows = matrices.fixed, np.arange(len(matrices.fixed))
        effects = [
            sparse.csr_array((column, (rows, term.level)))
            for term in terms
            for column in term.columns.T
        ]
        bounds = bounds_of(np.array([x.shape[1], *(each.shape[1] for each in effects)]))
        if bounds[-1] > _MOST_EFFECTS:
            raise OptionError(
                f"The layout has {bounds[-1]:,} fixed and random effects, and a plan's limit is "
                f"{_MOST_EFFECTS:,}. Plan so large a study for its units' means, with Anova."
            )
        copies = matrices.counts
        both = sparse.csr_array(sparse.hstack([sparse.csr_array(x), *effects]))
        root = square_root((both.T @ both.multiply(copies[:, None])).toarray(), _FLAT)
        x, *z = np.split(root.T, bounds[1:-1], 1)  # as few rows as have these cross-products
        whole, pairs, first = residual * np.eye(len(x)), [], 0
        for covariance in covariances:
            for a, b in combinations_with_replacement(range(len(covariance)), 2):
                part = covariance[a, b] * z[first + a] @ z[first + b].T
                whole += part if a == b else part + part.T
                pairs.append((first + a, first + b))
            first += len(covariance)
        if matrices.visits is None:
            pairs.append((len(z), len(z)))
            z.append(np.eye(len(x)))
        inverse = np.linalg.inv(whole)
        weighted = inverse @ x
        covariance = np.asarray(np.linalg.inv(x.T @ weighted), np.float64)
        projection = inverse - weighted @ covariance @ weighted.T
        w = [[a.T @ b for b in (projection @ each for each in z)] for a in z]
        information = np.array(
            [[(w[a][c] * w[b][d] + w[a][d] * w[b][c]).sum() for c, d in pairs] for a, b in pairs]
        )
        if matrices.visits is None:
            information[-1, -1] += 2 * (copies.sum() - len(x)) / residual**2
        # Each parameter is measured against what it would have with no fixed effects.
        sizes = [np.linalg.norm(each.T @ inverse @ each) for each in z]
        scale = np.sqrt([sizes[a] * sizes[b] for a, b in pairs])
        unit = information / np.outer(scale, scale)
        if not np.linalg.eigvalsh(unit)[0] > _FLAT:
            raise OptionError(
                "This layout leaves some variance with no degrees of freedom of its own. Add "
                "replicates, or drop a term."
            )
        moves = [each.T @ weighted @ covariance for each in z]
        return PlannedSolution(
            coefficients=np.zeros(x.shape[1]),
            covariance=covariance,
            components=(),
            residuals=matrices.outcome,
            deviance=np.nan,
            slopes=np.array([2 * moves[a].T @ moves[b] for a, b in pairs]),
            spread=np.linalg.inv(unit) / np.outer(scale, scale),
        )

    def _sources(self, matrices: ModelMatrices) -> tuple[list[RandomEffects], list[Floats], float]:
        """The random terms with their covariances, and the residual variance."""
        terms, visits = list(matrices.random), matrices.visits
        if visits is not None:
            columns = np.eye(len(visits.labels))[visits.visit]
            terms = [RandomEffects(visits.name, visits.subject, columns, visits.labels)]
        names = list(dict.fromkeys(term.name for term in terms))
        in_full = visits is not None and np.ndim(self.sd.get(visits.name, 0)) == 2
        names += [RESIDUAL] * (not in_full)
        if set(names) != set(self.sd):
            example = ", ".join(f'"{name}": ...' for name in names)
            raise OptionError(f"sd needs a value for each of {listed(names)}, as in {{{example}}}.")
        residual = 0.0 if in_full else float(_covariance(RESIDUAL, self.sd[RESIDUAL], ("",))[0, 0])
        if not (in_full or residual > 0):
            raise OptionError("The residual's sd must be above 0.")
        if visits is not None:  # a subject's SD and the residual's make compound symmetry
            given = _covariance(
                visits.name, self.sd[visits.name], visits.labels if in_full else ("",)
            )
            return terms, [given + residual * np.eye(len(visits.labels))], 0.0
        covariances = []
        for term in terms:
            effects = [each for other in terms if other.name == term.name for each in other.effects]
            own = [effects.index(each) for each in term.effects]
            covariances.append(
                _covariance(term.name, self.sd[term.name], effects)[np.ix_(own, own)]
            )
        return terms, covariances, residual


def _covariance(source: str, given: Floats, effects: tuple[str, ...] | list[str]) -> Floats:
    found = given if given.ndim == 2 else np.diag(np.atleast_1d(given) * np.abs(given))
    if found.shape != (len(effects),) * 2:
        what = f"an SD for each of {listed(effects)}, or their covariance matrix"
        raise OptionError(
            f"sd for {quoted(source)} must be {what if len(effects) > 1 else 'one number'}."
        )
    if not np.allclose(found, found.T) or np.linalg.eigvalsh(found)[0] < -_FLAT * found.max():
        raise OptionError(f"sd for {quoted(source)} holds a negative SD, or no covariance matrix.")
    return found
