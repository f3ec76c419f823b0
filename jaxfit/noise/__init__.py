"""The colour of the noise in a fit's residuals, and the errors that follow from it."""
