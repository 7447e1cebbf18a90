"""Tables in memory: their columns, and the rules for labels and missing values."""
