"""Users' own functions as models: traced by JAX if they can be, and else called."""
