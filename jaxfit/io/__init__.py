"""Files, dataframes and labelled arrays to series, and stored results back."""
