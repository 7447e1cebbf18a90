"""What a user should know about a result, with a kind that code can act on."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias

if TYPE_CHECKING:  # the command line starts without NumPy
    from cbmframe.arrays import Bools

NoteKind: TypeAlias = Literal[
    "reading",  # what was guessed or left out in the data
    "option",  # an option that has no effect
    "correction",  # what the method did to keep its bounds
    "breach",  # why the bounds may not hold, and the way out
    "caution",  # a limit that leaves the promise standing
    "advice",  # how to read the result, or what to try next
    "background",  # true of many results, so only a detailed summary prints it
]

#: The call with which a note may end, in Python or for a shell. It is there to be copied.
CALL = re.compile(r"(?<=: )(?:Model\(['\"].*\)|cbmframe model FILE .*)$")


@dataclass(frozen=True, eq=False)
class Note:
    """Where `rows` marks comparisons, `{which}` in the text stands for their names.

    `{outcomes}` stands for the names of their outcomes instead.
    """

    kind: NoteKind
    text: str
    rows: "Bools | None" = None

    @property
    def applies(self) -> bool:
        """Whether it concerns the whole result, or marks some comparison."""
        return self.rows is None or bool(self.rows.any())


def notes_of(kind: NoteKind, texts: Iterable[str]) -> tuple[Note, ...]:
    """Plain sentences as notes of one kind."""
    return tuple([Note(kind, text) for text in texts])
