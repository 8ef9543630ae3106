"""All that we know of other packages, one module each."""
