"""Makes the site from pages whose links are written for the repository, with no network."""

import html
import inspect
import logging
import posixpath
import re
from pathlib import Path

import typer
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import fourwire as fw
from fourwire.cli import make_app

ROOT = Path(__file__).parents[2]
OUTSIDE_DOCS = {
    "index.md": "README.md",
    "solvers_setup.md": "solvers_setup.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+(?=[)#])")
FORMULA = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]](?=</)', re.DOTALL)
log = logging.getLogger("mkdocs.hooks")


def on_files(files, config):
    def add(uri, text):
        files.append(File.generated(config, uri, content=text))

    for uri, path in OUTSIDE_DOCS.items():
        add(uri, _read(path))
    pages = files.documentation_pages()
    targets = {_target(x.src_uri, link) for x in pages for link in LINK.findall(x.content_string)}
    for path in sorted(targets):
        if _uri(path).startswith("source/") and (ROOT / path).is_file():
            language = "python" if path.endswith(".py") else "text"
            add(_uri(path), f"# `{path}`\n\n````{language}\n{_read(path)}````\n")
    add("reference.md", _reference())
    add("commands.md", "\n\n".join(["# Commands", *_commands(typer.main.get_command(make_app()))]))
    return files


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    if here.startswith("source/"):
        return markdown
    folder = posixpath.dirname(here) or "."
    return LINK.sub(lambda link: posixpath.relpath(_uri(_target(here, link[0])), folder), markdown)


def on_page_content(content, page, **_):
    """Formulas become MathML, which a browser typesets with no script."""

    def typeset(formula):
        latex = html.unescape(formula[2])
        mathml = convert(latex, display="block" if formula[1] == "[" else "inline")
        if re.search(r">\\[A-Za-z]", mathml):
            log.warning("%s: unknown command in the formula %s", page.file.src_uri, latex)
        return mathml

    if page.file.src_uri == "reference.md":
        content = re.sub(r"docs/([\w-]+)\.md", r'<a href="\1.html">\1</a>', content)
    return FORMULA.sub(typeset, content)


def _read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def _target(uri, link):
    """The path in the repository to which a link of that page leads."""
    page = OUTSIDE_DOCS.get(uri, f"docs/{uri}")
    return posixpath.normpath(posixpath.join(posixpath.dirname(page), link))


def _uri(path):
    """Where a file of the repository is on the site. Source files get a page each."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return {x: uri for uri, x in OUTSIDE_DOCS.items()}.get(path, f"source/{path}.md")


def _reference():
    """Functions, then classes, then errors, then the figures."""
    public = [x for name in fw.__all__ if not inspect.ismodule(x := getattr(fw, name))]
    public.sort(key=lambda x: (inspect.isclass(x), inspect.isclass(x) and issubclass(x, Exception)))
    names = [f"{x.__module__}.{x.__name__}" for x in (*public, fw.report.write_report)]
    entries = [f"::: {name}" for name in (*names, "fourwire.report.figures")]
    return "\n\n".join(["# Functions and classes", *entries])


def _commands(group, prefix="fourwire", seen=None):
    """The text of `--help`. A panel of options that commands share is given once."""
    seen = {} if seen is None else seen
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from _commands(command, f"{prefix} {name}", seen)
            continue
        yield f"## {prefix} {name}\n\n{html.escape(command.help or '')}"
        panels = {}
        for x in command.params:
            if not x.hidden:
                panels.setdefault(x.rich_help_panel, []).append(_option(x))
        for panel, rows in panels.items():
            table = "\n".join([f"| {panel or 'Option'} | |", "| --- | --- |", *rows])
            if panel and table in seen:
                yield f"{panel}: as for [{seen[table]}](#{seen[table].replace(' ', '-')})."
            else:
                seen[table] = f"{prefix} {name}"
                yield table


def _option(parameter):
    names = ", ".join([*parameter.opts, *parameter.secondary_opts])
    usage = f"{names} {parameter.metavar or ''}" if names.startswith("-") else names.upper()
    default = parameter.default
    is_shown = default not in (None, "") and not isinstance(default, bool)
    text = (parameter.help or "") + (f" Default: {default}." if is_shown else "")
    return f"| `{usage.strip()}` | {html.escape(text).replace('|', '&#124;')} |"
