"""What is reported of sinusoids: phases at an epoch, resolution and significance."""
