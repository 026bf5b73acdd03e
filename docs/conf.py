"""Build the manual as a site: python -m sphinx -W docs build/site

The pages are plain Markdown, so that they also read well in the repository. What only the site
needs, the navigation and a page for each public name, is added here.
"""

import inspect
import re
from pathlib import Path

import skglz

DOCS = Path(__file__).parent

project = html_title = "skglz"
release = skglz.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

myst_heading_anchors = 4
smartquotes = False  # quoted text is mostly an argument's value, to be copied
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": ["page-toc"]}
html_sidebars = {"**": ["all-pages"]}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = html_copy_source = False

MODULES = [skglz, *filter(inspect.ismodule, (getattr(skglz, name) for name in skglz.__all__))]


def write_reference():
    """List each module's public names for autosummary, which gives each of them a page."""
    folder, pages = DOCS / "generated", set()
    folder.mkdir(exist_ok=True)
    for module in MODULES:
        title = module.__name__
        names = [name for name in module.__all__ if not inspect.ismodule(getattr(module, name))]
        (folder / f"{title}.rst").write_text(
            f"{title}\n{'=' * len(title)}\n\n.. automodule:: {title}\n\n"
            ".. autosummary::\n   :toctree:\n   :signatures: none\n\n"
            + "".join(f"   {name}\n" for name in names)
        )
        pages |= {title, *(f"{title}.{name}" for name in names)}
    for page in folder.glob("*.rst"):
        if page.stem not in pages:
            page.unlink()


def toctree(pages, caption=None):
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return f"\n```{{toctree}}\n{options}\n" + "\n".join(pages) + "\n```\n"


def add_navigation(app, page, source):
    """Make the sidebar from the tables of index.md. A page that they omit joins the last."""
    if page == "api":
        source[0] += toctree(f"generated/{module.__name__}" for module in MODULES)
    elif page == "index":
        parts = {
            part.partition("\n")[0]: re.findall(r"^\| \[.*?\]\(([\w-]+)\.md\)", part, re.M)
            for part in source[0].split("\n## ")[1:]
        }
        listed = {"index"}.union(*parts.values())
        [*parts.values()][-1] += sorted({path.stem for path in DOCS.glob("*.md")} - listed)
        source[0] += "".join(toctree(pages, caption) for caption, pages in parts.items())


def link_names(app, page, source):
    """Make each public name in api.md a link to its own page."""
    if page == "api":
        for module in MODULES:
            for name in module.__all__:
                link = f"{{py:obj}}`~{module.__name__}.{name}`"
                source[0] = source[0].replace(f" `{name}`", f" {link}")


def setup(app):
    write_reference()
    app.connect("source-read", add_navigation)
    app.connect("source-read", link_names)
