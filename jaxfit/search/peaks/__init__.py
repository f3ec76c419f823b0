"""Find the peaks of a spectrum, for a model that is a sum of like ones."""
