"""From a table to a matrix and its contrasts. Nothing here opens a file."""
