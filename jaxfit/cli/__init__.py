"""The `jaxfit` command."""
