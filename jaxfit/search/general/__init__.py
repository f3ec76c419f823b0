"""The search for the lowest minimum of any model: draw many starts, screen them, fit a few."""
