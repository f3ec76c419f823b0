"""The search for periods: sampling, scan, ranking and significance."""
