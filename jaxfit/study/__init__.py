"""Compare step rules, and run the textbook's."""
