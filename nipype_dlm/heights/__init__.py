"""The null distribution, or *law*, of a peak's height: P(height > u | peak).

``mcdlm.py`` is the Monte Carlo law of Lin et al. (2025), and ``sampler.py`` draws it.
``mixtures.py`` applies it to voxels whose neighbours and noise differ. ``gaussian_laws.py`` has the
laws that it is compared with.
"""
