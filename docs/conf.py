"""Builds the manual as a site: ``make docs``."""

from importlib import import_module
from pathlib import Path

import xinv

project, release = "xinv", xinv.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx_gallery.gen_gallery"]
html_theme, html_show_copyright = "furo", False
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "download_all_examples": False,
    "write_computation_times": False,
}
ONLY_MEMBERS = {"Operator": "H, T, matvec, rmatvec"}
"""The other methods of these classes are questions that xinv's packages put to each other."""


def reference_page(module: str) -> str:
    """A module's public names, as a table and then in full."""
    public = import_module(module)
    names = sorted(public.__all__, key=str.lower)
    lines = [module, "=" * len(module), "", f".. automodule:: {module}", "", ".. autosummary::", ""]
    lines += [f"   {name}" for name in names]
    for name in names:
        is_class = isinstance(getattr(public, name), type)
        members = f"   :members: {ONLY_MEMBERS.get(name, '')}".rstrip()
        lines += ["", f".. autoclass:: {name}()\n{members}" if is_class else f".. autofunction:: {name}"]
    return "\n".join(lines) + "\n"


(folder := Path(__file__).with_name("reference")).mkdir(exist_ok=True)
for module in ("xinv", *(f"xinv.{name}" for name in xinv._MODULES)):
    (folder / f"{module}.rst").write_text(reference_page(module))
