"""Results, their summaries in every format, and plots."""
