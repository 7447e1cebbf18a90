"""Loops behind the sequential tests: evidence, scanning, boundaries and operating figures."""
