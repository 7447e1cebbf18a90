"""Where a method works, beyond a fit to rows in memory. Each method declares one `Support`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from cbmframe.errors import OptionError

Use: TypeAlias = Literal["plan", "monitor"]


@dataclass(frozen=True)
class Support:
    """Each field is True where the method works. What is not declared is refused.

    `plan` and `monitor` may hold the refusal, with its cause and the way out. `engine` may name
    the step that needs single rows, as in "Ranking": a file is then loaded, and a user's lazy
    frame is refused.
    """

    plan: bool | str = False
    monitor: bool | str = False
    engine: bool | str = False


EVERYWHERE = Support(plan=True, monitor=True, engine=True)
#: Methods, each under the option that chose it, as the user would write that.
Declared: TypeAlias = Iterable[tuple[str, Support]]


def require(use: Use, methods: Declared) -> None:
    """Refuse the first method that does not work in a plan, or in a monitor."""
    for option, support in methods:
        if (works := getattr(support, use)) is not True:
            raise OptionError(works or f"A {use} cannot use {option}. Leave it out, or use fit.")


def needs_rows(methods: Declared) -> str | None:
    """The first step that cannot run inside a lazy engine, if there is one."""
    for option, support in methods:
        if support.engine is not True:
            return support.engine or option
    return None
