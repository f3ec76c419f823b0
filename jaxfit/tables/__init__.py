"""Dataframes, labelled arrays and files, as series."""
