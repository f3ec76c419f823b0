"""From series to starts: the loop that adds components, and the search for periods."""
