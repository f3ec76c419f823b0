"""The public calls. Each reads its arguments into a model, a batch and options."""
