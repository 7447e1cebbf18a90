"""What `fit` and `update` return: thin public objects, each over one frozen record."""
