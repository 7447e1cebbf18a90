"""How earlier batches were read, so that all of them are read as one table would be."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from cbmframe.errors import DataError, listed, quoted
from cbmframe.tables.missing import MissingRule


@dataclass(frozen=True)
class ReadingHabits:
    """`options` holds the latest `missing` and `keep` that were given.

    By column, `styles` says how files wrote its numbers, and `failures` which label counted as 0.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    styles: Mapping[str, str] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)

    def with_options(self, given: Mapping[str, Any]) -> Self:
        options = dict(self.options)
        rule = MissingRule.of(given.get("missing"), given.get("keep"))
        if given.get("missing") is not None:
            by_column = {column: list(texts) for column, texts in rule.by_column.items()}
            options["missing"] = by_column or list(rule.everywhere)
        if given.get("keep") is not None:
            options["keep"] = sorted(rule.kept)
        return replace(self, options=options)

    def with_failures(self, failures: Mapping[str, str]) -> Self:
        """Refuse a third label, which a batch that lacks the other two cannot show."""
        for column, label in failures.items():
            if (earlier := self.failures.get(column, label)) != label:
                raise DataError(
                    f"success needs an outcome with two values, but {quoted(column)} has had both "
                    f"{listed([earlier, label])}, and neither is the success. Check the spelling, "
                    "merge them, or make one missing."
                )
        return replace(self, failures={**self.failures, **failures})
