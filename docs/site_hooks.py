"""MkDocs hooks that add the notebooks and CONTRIBUTING.md to the site, and typeset its formulas.

The pages link to those files where they lie in the repository, so that they work without a site.
Formulas become MathML, which browsers draw themselves, with no script and no network.
"""

import html
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter
from nbconvert.preprocessors import CoalesceStreamsPreprocessor
from traitlets.config import Config

ROOT = Path(__file__).parents[1]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
log = logging.getLogger("mkdocs.hooks")


def on_files(files: Files, config: MkDocsConfig) -> None:
    def add(path: str, content: str | bytes) -> None:
        files.append(File.generated(config, path, content=content))

    add("contributing.md", (ROOT / "CONTRIBUTING.md").read_text("utf-8").replace("](docs/", "]("))
    # A table is taken as text, which suits the theme better than the HTML of pandas.
    formats = {"NbConvertBase": {"display_data_priority": ["image/png", "text/plain"]}}
    exporter = MarkdownExporter(config=Config(formats))
    exporter.register_preprocessor(CoalesceStreamsPreprocessor, enabled=True)
    for notebook in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, resources = exporter.from_filename(notebook, {"unique_key": notebook.stem})
        add(f"notebooks/{notebook.stem}.md", text.replace("](../docs/", "](../"))
        for name, picture in resources["outputs"].items():
            add(f"notebooks/{name}", picture)


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = markdown.replace("](../CONTRIBUTING.md", "](contributing.md")
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb", r"](\1.md", markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(formula: re.Match[str]) -> str:
        tag, latex = formula[1], html.unescape(formula[2])
        # The converter would space these bars as a relation, and join "log" to its argument.
        latex = latex.replace(r"\lvert", r"\left|").replace(r"\rvert", r"\right|")
        latex = re.sub(r"\\(log|exp|cos|sin) (?!\(|\\left)", r"\\\1\\, ", latex)
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        # The converter copies a command that it does not know into its output.
        if unknown := re.search(r"\\[A-Za-z]+", mathml):
            log.warning("%s: a formula has the unknown command %s", page.file.src_uri, unknown[0])
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
