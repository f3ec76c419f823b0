"""From a model and its starts to estimates: batching, compiled programs and workers."""
