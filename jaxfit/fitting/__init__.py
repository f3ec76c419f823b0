"""The one path from arguments to a result, and what a model family supplies to it."""
