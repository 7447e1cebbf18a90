"""Lower, equal, higher or undecided: tests with bounded Type I and Type II error rates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cbmframe.errors import CbmError, DataError, FileError, FormulaError, OptionError

if TYPE_CHECKING:
    from cbmframe.estimators.anova import Anova
    from cbmframe.estimators.compound import CompoundTest
    from cbmframe.estimators.directional import DirectionalTest
    from cbmframe.estimators.monitor import load
    from cbmframe.files import read

__version__ = "0.2.0"

__all__ = [
    "Anova",
    "CbmError",
    "CompoundTest",
    "DataError",
    "DirectionalTest",
    "FileError",
    "FormulaError",
    "OptionError",
    "load",
    "read",
]

# Imported on first use, so that `import cbmframe` and `--help` stay instant.
_HOMES = {
    "Anova": "cbmframe.estimators.anova",
    "CompoundTest": "cbmframe.estimators.compound",
    "DirectionalTest": "cbmframe.estimators.directional",
    "load": "cbmframe.estimators.monitor",
    "read": "cbmframe.files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cbmframe' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
