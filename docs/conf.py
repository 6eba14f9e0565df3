import fortproxy

project = "fortproxy"
release = fortproxy.__version__
copyright = "2026, the fortproxy developers"

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False


def hide_private_constructors(app, what, name, obj, options, signature, return_annotation):
    if what == "class" and ".projections." not in name:
        return "", None


def setup(app):
    app.connect("autodoc-process-signature", hide_private_constructors, priority=100)
