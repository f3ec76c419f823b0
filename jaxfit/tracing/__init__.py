"""Turn a user's function into a program, and read what that program computes."""
