"""Group sequential tests: error spending, its optimal design, and the thresholds that follow."""
