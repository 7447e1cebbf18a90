"""How a family of comparisons spends alpha and beta. Each way is one `Multiplicity`."""
