"""Read series from files as people and instruments save them."""
