"""Everything specific to sinusoids: their model, their search and their results."""
