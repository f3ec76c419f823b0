"""The fits that run inside JAX: under `jit`, `vmap`, `grad` or `shard_map`."""
