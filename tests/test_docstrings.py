"""Every public name passes numpydoc's validation. `test_docs.py` runs the examples."""

import inspect

import pytest
from numpydoc.validate import validate

import cbmframe

# The layout of quotes, optional sections, the summary's mood, and options in signature order.
MATTERS_OF_STYLE = {"GL01", "GL02", "ES01", "SA01", "SS05", "PR03"}
NOT_CONSTRUCTED_BY_USERS = ("Result", "Monitor", "Summary", "Error")


def members(name):
    kind = getattr(cbmframe, name)
    if not inspect.isclass(kind) or issubclass(kind, Exception):
        return []
    found = inspect.getmembers(kind, lambda x: inspect.isfunction(x) or isinstance(x, property))
    return [f"{name}.{member}" for member, _ in found if not member.startswith("_")]


def documented_at(owner, member):
    """An override with no docstring inherits one, as it does in `help`."""
    if not member:
        return f"cbmframe.{owner}"
    bases = getattr(cbmframe, owner).__mro__
    having = (each for each in bases if member in vars(each) and vars(each)[member].__doc__)
    base = next(having, bases[0])
    return f"{base.__module__}.{base.__name__}.{member}"


@pytest.mark.parametrize("name", [x for top in cbmframe.__all__ for x in (top, *members(top))])
def test_docstring(name):
    excused = set(MATTERS_OF_STYLE)
    owner, _, member = name.partition(".")
    if owner.endswith("Error") or (member and owner not in ("Anova", "DirectionalTest")):
        excused.add("EX01")  # a class's example stands for its members
    if name.endswith(NOT_CONSTRUCTED_BY_USERS):
        excused.add("PR01")
    errors = validate(documented_at(owner, member))["errors"]
    assert [error for error in errors if error[0] not in excused] == []
