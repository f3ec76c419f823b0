"""The arrays that a caller passes, as checked series. Nothing here knows of models."""
