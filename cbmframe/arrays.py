"""Array aliases, and the columns of a result, shared by every layer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Labels: TypeAlias = NDArray[Any]
ByGroup: TypeAlias = float | Mapping[Any, float]  # an option for all groups, or for each by label
Index: TypeAlias = slice | Ints | Bools


@dataclass(frozen=True, eq=False)
class CodedColumn:
    """Repeated labels, as a position in `labels` for each row; -1 is null."""

    labels: Labels | Sequence[Any]
    codes: Ints


Column: TypeAlias = Labels | CodedColumn
