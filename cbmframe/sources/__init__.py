"""A user's data, opened, tidied and given their roles. Nothing is summed here."""
