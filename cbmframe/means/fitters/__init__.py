"""Ways to fit a sample. Each gives a `Fitted`, from which all else follows."""
