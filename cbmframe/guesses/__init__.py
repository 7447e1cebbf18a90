"""What is guessed about a table: which rows and columns are no data, and which roles seem amiss."""
