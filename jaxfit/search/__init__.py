"""From series to starts: the searches for minima, peaks and periods, and the second tries."""
