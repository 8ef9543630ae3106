"""The table of peaks, their p-values under a null, and the corrections."""
