"""Planned looks: a study that is refitted on all its rows, a few times."""
