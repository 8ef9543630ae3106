"""How the noise covaries: estimated, assumed or simulated."""
