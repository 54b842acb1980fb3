"""How `make docs` builds the manual. Its source is the whole checkout, so that links work there and on the site."""

import enum
import re
import shutil
from pathlib import Path

import contract_lab

REFERENCE = "docs/reference"

project, release = "Contract Lab", contract_lab.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "contract_lab/**"]
exclude_patterns = ["[!Rcd]*", "**/__pycache__"]

myst_heading_anchors = 3
myst_fence_as_directive = ["math"]
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # so that $3,700m is money

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_use_type_comments = False
napoleon_use_ivar = True
add_module_names = False
python_use_unqualified_type_names = True

html_theme, html_title = "furo", project
html_show_copyright = html_copy_source = html_use_index = False


def write_reference(app):
    """A page for each public name, and a list of them."""
    folder = Path(app.srcdir, REFERENCE)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    rows = []
    for name in contract_lab.__all__:
        member = getattr(contract_lab, name)
        kind, options = ("class", "   :members:\n") if isinstance(member, type) else ("function", "")
        options += "   :undoc-members:\n" * isinstance(member, enum.EnumType)
        page = f"{kind}-{name}"  # a class and a function may differ only in case
        text = f"{name}\n{'=' * len(name)}\n\n.. auto{kind}:: contract_lab.{name}\n{options}"
        (folder / f"{page}.rst").write_text(text, encoding="utf-8")
        rows.append((page, f"| [`cl.{name}`]({page}.rst) | {member.__doc__.splitlines()[0]} |"))
    pages, table = zip(*rows, strict=True)
    listing = "\n".join(["# Reference\n", "| name | |", "|---|---|", *table, toctree(pages)])
    (folder / "index.md").write_text(listing, encoding="utf-8")


def toctree(pages):
    return "\n".join(["\n```{toctree}", ":hidden:\n", *pages, "```\n"])


def add_navigation(app, page, source):
    """The pages that an index lists in its table go under it. The solvers' own pages go under the architecture."""
    if page in ("README", "docs/gallery/README"):
        listed = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", source[0], re.MULTILINE)
        source[0] += toctree(listed + [f"{REFERENCE}/index"] * (page == root_doc))
    elif page == "docs/architecture":
        source[0] += toctree(sorted(f"/{name}" for name in app.env.found_docs if name.startswith("contract_lab/")))


def add_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_front_page)
