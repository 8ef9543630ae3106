"""Sphinx settings."""

from nipype_dlm import __version__

project = "nipype_dlm"
copyright = "2026, the nipype_dlm developers"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "nipype.sphinxext.apidoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_custom_sections = [("Inputs", "params_style"), ("Outputs", "params_style")]
