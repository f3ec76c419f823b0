"""The solver as five programs, of which only the pass over the points knows the model."""
