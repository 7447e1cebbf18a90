"""Sequential constrained Bayesian tests: the papers' Procedures A and B (see `means.rule`).

They are three-hypothesis sequential probability ratio tests: sampling goes on until the posterior
odds of one hypothesis alone pass a constant. A *step* is one difference between groups.

References
----------
Wald (1947), "Sequential Analysis".
Sobel and Wald (1949), "A sequential decision procedure for choosing one of three hypotheses
concerning the unknown mean of a normal distribution".
"""
