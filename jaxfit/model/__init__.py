"""What is fitted: named parameters, components, their sums, and users' functions."""
