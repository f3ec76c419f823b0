"""Run a function of one row under `jit` and `vmap`. This is the reference, and serves any model."""
