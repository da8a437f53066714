"""Sphinx settings for the manual."""

import jaxresample

project = "jaxresample"
release = jaxresample.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_custom_sections = ["Reference"]
napoleon_use_ivar = True
