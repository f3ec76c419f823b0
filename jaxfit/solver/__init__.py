"""One series, in pure JAX: least squares, the objective, the solver loop and its statuses."""
