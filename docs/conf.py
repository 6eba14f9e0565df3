import os
import re

import fortproxy

project = "fortproxy"
release = fortproxy.__version__
copyright = "2026, the fortproxy developers"

extensions = ["myst_nb", "sphinx.ext.autodoc", "numpydoc"]
html_theme = "furo"
html_title = f"fortproxy {release}"
html_static_path = ["_static"]
html_css_files = ["outputs.css"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"
numpydoc_show_class_members = False

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_merge_streams = True
nb_output_stderr = "remove"  # a summary repeats the warnings

NOTEBOOK = "---\nfile_format: mystnb\nkernelspec:\n  name: python3\n---\n"


def run_examples(app, name, source):
    """Make a page's `python` blocks into cells, so that their output follows them.

    A `py` block is only shown. So is a page that needs the RHC data, unless there is a copy.
    """
    text, count = re.subn(r"^```python$", "```{code-cell} ipython3", source[0], flags=re.M)
    if count and ("rhc" not in name or os.environ.get("FORTPROXY_RHC")):
        source[0] = NOTEBOOK + text


def hide_private_constructors(app, what, name, obj, options, signature, return_annotation):
    if what == "class" and ".projections." not in name:
        return "", None


def setup(app):
    app.connect("source-read", run_examples)
    app.connect("autodoc-process-signature", hide_private_constructors, priority=100)
