"""The largest requests that are accepted. Each is checked before anything is allocated."""

from cbmframe.errors import DataError

MAX_COMPARISONS = 20_000_000
MAX_CELLS = 50_000_000
MAX_GROUPS = 1_000_000  # of a column whose labels are counted before they are read
MAX_CATEGORIES = 2_000_000  # in one class, whose cells must be worked on together
MAX_STUDY_SIZE = 10**15  # the rows that a monitor may plan for
MAX_FORMULA_LENGTH = 5_000_000  # characters
MAX_NESTING = 50  # brackets within brackets
MAX_TERM_OPERATIONS = 250
MAX_INTERACTIONS = 1_000
MAX_DESIGN_COLUMNS = 2_500  # coded from the adjusting terms


def check_comparisons(count: int, advice: str) -> None:
    """Refuse a family of too many comparisons. `advice` is a sentence on how to make fewer."""
    if count > MAX_COMPARISONS:
        raise DataError(
            f"This makes {count:,} comparisons, and the limit is {MAX_COMPARISONS:,}. {advice}"
        )


def check_cells(count: int, advice: str) -> None:
    """Refuse a table of too many cells. `advice` is a sentence on how to make fewer."""
    if count > MAX_CELLS:
        raise DataError(
            f"This makes a table of {count:,} cells, and the limit is {MAX_CELLS:,}. {advice}"
        )
