"""Compiled programs: how they are made, told apart, and kept in memory and on disk."""
