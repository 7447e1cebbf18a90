"""Goodness-of-fit tests of several multinomials, by sums of φ-disparities.

"The report" and its equation numbers are those of the DIFEM report on testing compound hypotheses.
Budgets, costs and block sizes are set for speed. They only choose among valid methods and draws.
"""
