"""Sequential monitoring: the estimators' `sequential`, and `cbmframe.load`."""

from cbmframe.estimators.monitor.monitor import Monitor, load, start_monitor

__all__ = ["Monitor", "load", "start_monitor"]
