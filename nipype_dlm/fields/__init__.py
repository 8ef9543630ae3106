"""Random fields on a lattice: arrays in, arrays out."""
