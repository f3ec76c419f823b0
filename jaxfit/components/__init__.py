"""The ready-made components, one to a file."""
