"""Models that users write: as columns for `fit`, or as one function for `curve_fit`."""
