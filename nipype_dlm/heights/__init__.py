"""The null distribution, or *law*, of a peak's height: P(height > u | peak).

``mcdlm.py`` is the Monte Carlo law of Lin et al. (2025), and ``sampler.py`` draws it.
``by_pattern`` and ``mixtures`` apply it to voxels whose neighbours and noise differ. ``adlm``,
``continuous`` and ``lookup`` are the laws that it is compared with.
"""
