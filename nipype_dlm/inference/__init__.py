"""Models, p-values and their corrections: arrays and tables in and out."""
