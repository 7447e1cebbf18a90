"""Outcomes whose labels have an order, as scores from 1 up. Only ranks may use those."""

from collections.abc import Mapping, Sequence

import numpy as np

from cbmframe.errors import DataError, OptionError, listed, quoted, suggestion
from cbmframe.formula.roles import Roles
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.labels import find_labels, label_text, objects
from cbmframe.tables.spelling import content_of, means_missing
from cbmframe.tables.table import BaseTable


def score_labels(
    table: BaseTable, roles: Roles, orders: Mapping[str, Sequence[object] | None]
) -> None:
    """Let the table know each label's place, from `orders` or else from the column's own type."""
    for term in roles.outcomes:
        order, name = orders.get(term.name), term.column
        if name is None or table.kind(term) in NUMERIC:
            if order is not None:
                raise OptionError(
                    f"{quoted(term.name)} holds numbers, which have their own order. Leave it out "
                    f"of order, or write I(-{term.name}) to reverse it."
                )
            continue
        if order is None and not (table.kind(term) == "category" and table.is_ordered(term)):
            continue
        labels, rows = table.label_counts(term, whole=True)
        if roles.group is None:
            if content_of(labels, rows) != "words":
                continue
            raise DataError(f"The labels of {quoted(name)} have no sign. Compare groups of them.")
        ranked = objects(list(labels if order is None else order))
        places = np.array(find_labels(ranked, list(labels)), np.intp)
        # A word for missing is left out, unless the order lists it.
        stray = [x for x in labels[places < 0] if not means_missing(x)]
        if stray:
            raise OptionError(
                f"order must list every label of {quoted(name)}. Add "
                f"{listed(map(label_text, stray))}, or list it in missing=. "
                f"{suggestion(stray[0], map(label_text, ranked))}"
            )
        pairs = zip(map(label_text, labels), (places + 1.0).tolist(), strict=True)
        table.answers[name] = {label: score for label, score in pairs if score}
        scores = " < ".join(map(label_text, ranked))
        table.notes.append(f"{quoted(name)} is ranked, and scored from 1, as {scores}.")
