"""Where values live, and who neighbours whom."""
