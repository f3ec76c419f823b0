"""From series to starts: sampling, scan, ranking and significance."""
