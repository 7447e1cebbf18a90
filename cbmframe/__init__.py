"""Lower, equal, higher or undecided: tests with bounded Type I and Type II error rates."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cbmframe.errors import CbmError, DataError, FileError, FormulaError, OptionError
from cbmframe.version import __version__ as __version__

if TYPE_CHECKING:
    from cbmframe.estimators.anova import Anova
    from cbmframe.estimators.compound import CompoundTest
    from cbmframe.estimators.directional import DirectionalTest
    from cbmframe.estimators.interim import InterimMonitor
    from cbmframe.estimators.loading import load
    from cbmframe.estimators.model import Model
    from cbmframe.estimators.monitor import Monitor
    from cbmframe.files import read
    from cbmframe.report.summary import Summary
    from cbmframe.results.comparisons import AnovaResult, DirectionalResult
    from cbmframe.results.compound import CompoundResult
    from cbmframe.results.model import ModelResult
    from cbmframe.results.monitor import MonitorResult

__all__ = [
    "Anova",
    "AnovaResult",
    "CbmError",
    "CompoundResult",
    "CompoundTest",
    "DataError",
    "DirectionalResult",
    "DirectionalTest",
    "FileError",
    "FormulaError",
    "InterimMonitor",
    "Model",
    "ModelResult",
    "Monitor",
    "MonitorResult",
    "OptionError",
    "Summary",
    "load",
    "read",
]

# Imported on first use, so that `import cbmframe` and `--help` stay instant.
_HOMES = {
    "Anova": "cbmframe.estimators.anova",
    "CompoundTest": "cbmframe.estimators.compound",
    "DirectionalTest": "cbmframe.estimators.directional",
    "InterimMonitor": "cbmframe.estimators.interim",
    "load": "cbmframe.estimators.loading",
    "AnovaResult": "cbmframe.results.comparisons",
    "CompoundResult": "cbmframe.results.compound",
    "DirectionalResult": "cbmframe.results.comparisons",
    "Model": "cbmframe.estimators.model",
    "ModelResult": "cbmframe.results.model",
    "Monitor": "cbmframe.estimators.monitor",
    "MonitorResult": "cbmframe.results.monitor",
    "Summary": "cbmframe.report.summary",
    "read": "cbmframe.files",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cbmframe' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
