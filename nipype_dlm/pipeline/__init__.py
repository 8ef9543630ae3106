"""From the arguments to the results: what a step is, the list of steps, and the early checks."""
