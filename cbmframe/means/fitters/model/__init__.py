"""The models of `Model`, which are fitted to rows through one design."""
