"""The result of an analysis, its files and the output folder."""
