"""How estimates get their standard errors. Each method is one `Estimation`."""
