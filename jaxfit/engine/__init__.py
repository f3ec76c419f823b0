"""Run the core's solver over the chunks of a batch, for any model and rule."""
