"""What a ratio of sums would show if only the adjusting terms moved the rows' ratios.

Linearised rows are balanced over the terms row by row, but a ratio of sums weighs each row by its
denominator. Where the groups spread their denominators differently, the crude difference survives
the adjustment. A placebo outcome, with no effect of the groups, measures how much of it does.
"""

import math

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.reduction.dependence import centred, means_by, renumbered
from cbmframe.reduction.records import GroupRows
from cbmframe.reduction.regressors import complete_rows
from cbmframe.reduction.roles import Roles
from cbmframe.reduction.rows import cell_codes
from cbmframe.tables.labels import Coded


def placebo_ratios(
    rows: GroupRows, roles: Roles, top: Floats, bottom: Floats, cells: Ints
) -> tuple[Floats, Floats]:
    """Each row's ratio as the terms alone predict it, and its cell's ratio of sums of those.

    The prediction is that of least squares beside the groups, weighted by the denominators.
    """
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    drawn, fitted = rows.drawn, np.zeros(len(top))
    if not (used := complete_rows(rows) & (bottom > 0)).any():
        return fitted, fitted
    amounts = [each[used] for each in (bottom, drawn.weights, drawn.copies) if each is not None]
    mass = np.prod([each / each.mean() for each in amounts], axis=0)
    data, ones = dict(rows.covariates), np.ones(len(mass))
    by = np.zeros(len(mass), np.intp) if rows.by is None else rows.by.codes[used]
    columns = [(cells[used], ones)]
    for term in (*roles.adjusting, *(roles.crossing.slopes if roles.crossing else ())):
        parts = [data[part.name] for part in term.parts]
        codes = renumbered(by, *(x.codes[used] for x in parts if isinstance(x, Coded)))
        numbers = [x[used] for x in parts if not isinstance(x, Coded)]
        values = math.prod(numbers, start=ones)
        columns.append((codes, centred(values, by) if len(parts) == len(numbers) else values))
    if drawn.subject is not None:
        columns.append((renumbered(by, drawn.subject[used]), ones))
    blocks, root = [], np.sqrt(mass)
    for codes, values in columns:
        length = np.sqrt(np.bincount(codes, mass * values**2))[codes]
        scaled = root * values / np.where(length > 0, length, 1.0)
        blocks.append(sparse.csr_matrix((scaled, (np.arange(len(mass)), codes))))
    design = sparse.hstack(blocks, format="csr")
    coefficients = lsqr(design, root * centred(top[used] / bottom[used], by, mass))[0]
    coefficients[: blocks[0].shape[1]] = 0.0  # the groups' own
    fitted[used] = design @ coefficients / root
    return fitted, means_by(cells[used], fitted[used], mass).take(cells, mode="clip")


def is_table(rows: GroupRows) -> bool:
    """Whether the terms make blocks, in which no group has a second row."""
    used = complete_rows(rows)
    columns = [
        each.codes[used] if isinstance(each, Coded) else np.unique(each[used], False, True)[1]
        for _, each in rows.covariates
    ]
    columns += [] if rows.drawn.subject is None else [rows.drawn.subject[used]]
    blocks = renumbered(*columns)
    cells = renumbered(blocks, cell_codes(rows.by, rows.group, len(used))[used])
    is_shared = np.bincount(blocks)[blocks] > 1
    return bool(cells.max() + 1 == len(cells) and is_shared.mean() > 0.5)
