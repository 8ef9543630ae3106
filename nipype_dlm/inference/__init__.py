"""From a map of t or F to a table of peaks, with their p-values and effects.

A peak's p-value comes from one of three null distributions, which ``methods.py`` applies:

- ``calibrated.py``: the default, MCDLM calibrated by null maps. Start there.
- ``theory.py``: MCDLM alone, for Gaussian subjects. Its distributions are in ``heights/``.
- ``empirical.py``: the null maps alone. They also give the default's ``p_fwe``.

The rest, in the order of a run:

- Who is independent: ``independence``.
- The tables: ``peak_table``, ``fdr``, ``main_peaks``, ``cluster_table``.
- Theory: ``law_choice`` has the other methods' distributions; ``rotation_check`` tries them on a
  fitted map's residuals.
- Null maps: ``null_choice`` picks sign flips or permutations, ``shuffles`` draws them,
  ``reduced_model`` has the residuals, ``null_maps`` scores and searches them, and ``null_tally``
  counts.
- Effects: ``effects`` and ``sandwich``; and for the winner's curse, ``corrected_effects``,
  ``drawn_errors`` and ``deconvolution``.
"""
