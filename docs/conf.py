"""The site: `sphinx-build -W -c docs . build/site`, from the Markdown that the repository shows."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from unsmear.pipeline import __version__

project, release = "unsmear", __version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "docs/*.rst"]
exclude_patterns = [".*", "build"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
autodoc_typehints = "none"
default_role = "literal"
smartquotes = False  # it would turn a flag's two hyphens into a dash

html_theme = "furo"
html_title = f"unsmear {release}"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False


def add_contents(app, name, source):
    """The README's tables of pages are the site's menu too, each under its first column's title."""
    if name != root_doc:
        return
    for caption, rows in re.findall(r"^\| (\w+) \|.*\n\|---.*\n((?:\| \[.*\n)+)", source[0], re.M):
        pages = re.findall(r"^\| \[(.+?)\]\((.+?)\.(?:md|rst)\)", rows, re.M)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def write_mathml(writer, node):
    """Browsers draw MathML themselves, so the pages need no script and no other host."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    markup = convert(node.astext(), display=display)
    if unknown := re.search(r">(\\[A-Za-z]+)<", markup):
        raise ValueError(f"{node.source}: {unknown[1]} has no MathML")
    writer.body.append(f'<div class="equation">{markup}</div>' if display == "block" else markup)
    raise nodes.SkipNode


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
