"""The studies behind docs/validation.md, and the maker of the look-up table.

They are not installed with the package. From the repository's root: ``python -m validation -h``.
"""
