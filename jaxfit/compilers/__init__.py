"""Two compilers for a function of one row. Neither knows anything of fitting."""
