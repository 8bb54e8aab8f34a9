"""Sphinx's settings, for scripts/docs.sh. The README is the front page, and lists the others."""

import re

project = html_title = "spring_dist"
root_doc, include_patterns = "README", ["*.md", "docs/**"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_copy_source = "furo", False, False
myst_heading_anchors = 4
default_role, smartquotes_action = "code", "D"  # Quotes stay straight, as they are typed.
autodoc_typehints, add_module_names = "none", False
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]  # This keeps their last underscores.


def add_navigation(app, name, source):
    """Each section of the README that links to pages by a table or a list is a part of the menu."""
    if name != root_doc:
        return
    for title, body in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", source[0], re.M | re.S):
        lines = "\n".join(re.findall(r"^(?:\||-) \[.*", body, re.M))
        if pages := re.findall(r"\]\(([\w/-]+)\.md\)", lines):
            menu = ["", "```{toctree}", ":hidden:", f":caption: {title}", *pages, "```", ""]
            source[0] += "\n".join(menu)


def setup(app):
    app.connect("source-read", add_navigation)
