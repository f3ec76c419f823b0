"""The host side of a batch: shapes, padding, compiled programs, threads, devices and executors."""
