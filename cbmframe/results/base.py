"""What every result shares: its table as a frame, and its summary as its repr."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cbmframe.arrays import Column
from cbmframe.report.columns import pandas_frame, polars_frame
from cbmframe.report.summary import Summary

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    from matplotlib.axes import Axes


class Result(ABC):
    """The outcome of an analysis."""

    @abstractmethod
    def summary(self, detail: bool = False) -> Summary:
        """The report on the result.

        Parameters
        ----------
        detail : bool, default False
            Add what a statistician would ask for.

        Returns
        -------
        Summary
            Print it, or call its `to_markdown`, `to_html` or `to_latex`.
        """

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]:
        """What was guessed, chosen or left out on the way."""

    @abstractmethod
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the result, and return the axes."""

    @abstractmethod
    def _columns(self) -> dict[str, Column]:
        """The full table, by column."""

    def _headline(self) -> dict[str, Any]:
        """The scalars that lead the JSON output."""
        return {}

    def _other_tables(self) -> dict[str, dict[str, Column]]:
        """Further tables for other programs, by name."""
        return {}

    def to_pandas(self) -> "pd.DataFrame":
        """The full table, unrounded.

        Returns
        -------
        pandas.DataFrame
            A new frame.
        """
        return pandas_frame(self._columns())

    def to_polars(self) -> "pl.DataFrame":
        """The full table, unrounded.

        Returns
        -------
        polars.DataFrame
            A new frame, in which missing values are null.
        """
        return polars_frame(self._columns())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def csv_of(result: Result, table: str | None = None) -> str:
    """The full table, or one of the others by name, for other programs."""
    from cbmframe.report.exports import as_csv

    return as_csv(result._columns() if table is None else result._other_tables()[table])


def json_of(result: Result, respelt: Callable[[Summary], Summary] = lambda same: same) -> str:
    """The headline, the summary's words and the full table, for other programs."""
    from cbmframe.report.exports import as_json

    tables = {**result._other_tables(), "rows": result._columns()}
    return as_json(
        result._headline(), respelt(replace(result.summary(), notes=result.notes)), tables
    )
