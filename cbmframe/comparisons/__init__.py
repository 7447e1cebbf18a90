"""Where labels meet statistics: from a specification and a sample to a record of decisions."""
