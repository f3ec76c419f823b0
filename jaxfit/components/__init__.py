"""Ready-made models as sums of components, and the parameters of any model."""
