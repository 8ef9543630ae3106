"""The linear model and its maps of statistics."""
