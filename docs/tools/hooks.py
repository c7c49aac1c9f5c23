"""MkDocs hooks, which make a site of Markdown that is written to be read in the repository.

They add the README, the gallery and the API reference, turn links to files outside ``docs`` into
links to pages, complete the navigation, and typeset formulas as MathML, which needs no script.
"""

import ast
import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ["", ".decide", ".indicators", ".uncertainty", ".portfolio"]  # each has a stub
MODULES = ["jaxmoo.uncertainty.risk", "jaxmoo.problems"]  # each has an ``__all__``
# Classes that are returned, and have no public name.
RETURNED = ["jaxmoo.front.explorer.view.Explorer"]
BORROWED = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
PAGE_OF = {**BORROWED, "examples/README.md": "gallery.md"}
LINK = re.compile(r"(?<=\]\()(?!\w+:)[\w./-]+(?=[#)])")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {page: _read(ROOT / source) for source, page in BORROWED.items()}
    pages |= _gallery() | _reference()
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    for file in list(files.documentation_pages()):
        file.content_string = _with_site_links(file, files, config)
    config.nav = _navigation(config.nav, [file.src_uri for file in files.documentation_pages()])
    return files


def on_page_content(content: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def typeset(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        return convert(html.unescape(match[2]), display=display)

    return FORMULA.sub(typeset, content)


def _read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def _with_site_links(file: File, files: Files, config: MkDocsConfig) -> str:
    """Rewrite a page's links for the site. A linked file outside ``docs`` is copied into it."""
    here = posixpath.dirname(file.src_uri)
    folder = "" if file.src_uri in BORROWED.values() else posixpath.join("docs", here)

    def rewrite(match: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(folder, match[0]))
        if target.startswith("docs/"):
            name = target.removeprefix("docs/")
        elif target in PAGE_OF:
            name = PAGE_OF[target]
        elif re.fullmatch(r"examples/\w+\.py", target):
            name = target.removesuffix(".py") + ".md"
        elif (ROOT / target).is_file():
            suffix = "" if target.endswith((".ipynb", ".png", ".txt")) else ".txt"
            name = f"files/{target.lstrip('.')}{suffix}"
            if files.get_file_from_path(name) is None:
                files.append(File.generated(config, name, abs_src_path=str(ROOT / target)))
        else:
            return match[0]  # the strict build reports it
        return posixpath.relpath(name, here or ".")

    parts = re.split(r"(^```.*?^```)", file.content_string, flags=re.DOTALL | re.MULTILINE)
    return "".join(part if part.startswith("```") else LINK.sub(rewrite, part) for part in parts)


def _gallery() -> dict[str, str]:
    """Return a page for each example, with what ``refresh.py`` recorded, and a page of cards."""
    pages, cards = {}, []
    for script in sorted(ROOT.glob("examples/*.py")):
        source = _read(script)
        description = ast.get_docstring(ast.parse(source)) or ""
        summary = " ".join(description.partition("\n\n")[0].split())
        title = script.stem.replace("_", " ").capitalize()
        recorded = f"pictures/examples/{script.stem}"
        page = [f"# {title}", summary, f"Run it with `python examples/{script.name}`."]
        card = [f"-   **[{title}](examples/{script.stem}.md)**", summary]
        if (ROOT / "docs" / f"{recorded}.png").exists():
            page.append(f"![{title}](../{recorded}.png)")
            card.insert(1, f"[![{title}]({recorded}.png)](examples/{script.stem}.md)")
        page.append(f"```python\n{source}```")
        if (output := ROOT / "docs" / f"{recorded}.txt").exists():
            page.append(f'```text title="Output"\n{_read(output)}```')
        pages[f"examples/{script.stem}.md"] = "\n\n".join(page)
        cards.append("\n\n    ".join(card))
    grid = ['<div class="grid cards" markdown>', *cards, "</div>"]
    notebook = (
        "Each example is a whole program, shown with its picture and its output. "
        "There is also [a notebook](../examples/colab.ipynb) for Jupyter or Colab."
    )
    return {**pages, "gallery.md": "\n\n".join(["# Gallery", notebook, *grid])}


def _reference() -> dict[str, str]:
    """Return a page of mkdocstrings directives for each public package."""
    pages = {}
    for package in (f"jaxmoo{suffix}" for suffix in PACKAGES):
        stub = ast.parse(_read(ROOT / package.replace(".", "/") / "__init__.pyi"))
        imports = [node for node in stub.body if isinstance(node, ast.ImportFrom) and node.module]
        paths = [f"{package}.{node.module}.{name.name}" for node in imports for name in node.names]
        paths += RETURNED if package == "jaxmoo" else []
        paths.sort(key=lambda path: path.rpartition(".")[2].lower())
        directives = [f"::: {path}" for path in paths]
        pages[f"reference/{package}.md"] = "\n\n".join([f"# {package}", *directives])
    for module in MODULES:
        options = "    options:\n      show_root_heading: false\n      show_root_toc_entry: false"
        pages[f"reference/{module}.md"] = f"# {module}\n\n::: {module}\n{options}"
    return pages


def _navigation(sections: list[dict[str, list]], pages: list[str]) -> list[dict[str, list]]:
    """Expand the patterns in the sections. A page goes to the first entry that matches it.

    So a new page is never left out: the last section's ``*`` takes it until it is given a place.
    """
    unplaced = sorted(pages)
    navigation = []
    for section in sections:
        [(title, patterns)] = section.items()
        members = []
        for pattern in patterns:
            members += [page for page in unplaced if Path(page).match(pattern)]
            unplaced = [page for page in unplaced if page not in members]
        if members:
            navigation.append({title: members})
    return navigation
