"""Least squares on a table of columns, compressed to the size of its width."""
