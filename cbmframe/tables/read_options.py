"""The names of the keywords for reading data, which a table in memory checks as a file does."""

from collections.abc import Iterable, Mapping

from cbmframe.errors import OptionError, quoted, suggestion
from cbmframe.tables.missing import MissingRule

_FOR_FILES = ("encoding", "separator", "decimal", "thousands", "header_row", "sheet")
_ALL = (*_FOR_FILES, "missing", "keep")
# What pandas, polars and R call them.
_ELSEWHERE = dict.fromkeys(("sep", "delimiter", "delim"), "separator") | {"dec": "decimal"}
_ELSEWHERE |= dict.fromkeys(("skip", "skiprows", "skip_rows"), "header_row")
_ELSEWHERE |= dict.fromkeys(("na", "na_values", "null_values", "na_strings"), "missing")


def split_options(
    given: Mapping[str, object], known: Iterable[object]
) -> tuple[MissingRule, dict[str, object]]:
    """The rule for missing values, and those options given that only a file can have."""
    for name in given:
        if name not in _ALL:
            meant = suggestion(_ELSEWHERE.get(name, name), _ALL)
            raise OptionError(
                f"There is no option {quoted(name)} for reading data. {meant} Options of the "
                "analysis go to the estimator."
            )
    rule = MissingRule.of(given.get("missing"), given.get("keep"), known)
    return rule, {name: given[name] for name in _FOR_FILES if given.get(name) is not None}
