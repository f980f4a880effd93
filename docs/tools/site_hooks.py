"""What MkDocs needs to make a site of files that are written for a git host.

The README becomes the home page, each notebook a page with its stored outputs, and the public names two pages of
docstrings. Formulas become MathML, which browsers set without a script.
"""

import base64
import html
import json
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

import jaxmort as jm

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)([^)#\s]+)")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
FUNCTION = re.compile(r"<mi>(ln|log|exp)</mi>")  # which the converter sets without a space around it
COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


def address(path):
    """Where a file of the repository is in the site."""
    if path == "README.md":
        return "index.md"
    return re.sub(r"\.ipynb$", ".md", path.removeprefix("docs/"))


def relinked(markdown, path):
    """The text of the repository's file `path`, with links that lead to the same files in the site."""

    def target(match):
        linked = posixpath.normpath(posixpath.join(posixpath.dirname(path), match[0]))
        return posixpath.relpath(address(linked), posixpath.dirname(address(path)) or ".")

    return LINK.sub(target, markdown)


def shown(output, name, pictures):
    """A notebook's output as Markdown. An image goes into `pictures`."""
    data = {kind: "".join(value) for kind, value in output.get("data", {}).items()}
    if "image/png" in data:
        picture = f"{name}-{len(pictures) + 1}.png"
        pictures[picture] = base64.b64decode(data["image/png"])
        return f"![The figure that the code above draws]({picture})"
    if "text/markdown" in data:
        return data["text/markdown"]
    if "text/html" in data:
        table = re.sub(r"<style scoped>.*?</style>", "", data["text/html"], flags=re.DOTALL)
        return f'<div class="frame">{table}</div>'
    text = COLOUR_CODE.sub("", data.get("text/plain") or "".join(output.get("text", "")))
    return f"```output\n{text.rstrip()}\n```"


def notebook_page(path):
    """A notebook's Markdown, and its pictures by name."""
    parts, pictures = [], {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            # Jupyter needs no empty lines around a displayed formula, but MkDocs does.
            source = re.sub(r"^\$\$.+?\$\$$", r"\n\g<0>\n", source, flags=re.DOTALL | re.MULTILINE)
            parts.append(relinked(source, f"notebooks/{path.name}"))
        elif cell["cell_type"] == "code":
            parts += [f"```python\n{source}\n```", *(shown(output, path.stem, pictures) for output in cell["outputs"])]
    parts.append(f"[Download this notebook]({path.name})")
    return "\n\n".join(parts), pictures


def public_names():
    """Each public function and class, as it is written after `jm.`."""
    modules = {"datasets": jm.datasets, "laws": jm.laws}
    inner = [f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__]
    return sorted({*jm.__all__, *inner} - set(modules))


def is_class(name):
    return name.rpartition(".")[2][0].isupper()


def docstring_page(title, names):
    """The directives of mkdocstrings. Only the classes that users make themselves show their arguments."""
    entries = [
        f"::: jaxmort.{name}\n    options:\n      heading: jm.{name}\n      toc_label: {name}\n"
        f"      merge_init_into_class: {name in ('Law', 'laws.Parameter')}\n"
        for name in names
    ]
    return "\n".join([f"# {title}\n\n[Public names](api.md) sorts these by task.\n", *entries])


def on_files(files, config):
    names = public_names()
    made = {
        "index.md": relinked((ROOT / "README.md").read_text(encoding="utf-8"), "README.md"),
        "functions.md": docstring_page("Functions", [name for name in names if not is_class(name)]),
        "classes.md": docstring_page("Classes", [name for name in names if is_class(name)]),
    }
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        page, pictures = notebook_page(path)
        beside = {f"{path.stem}.md": page, path.name: path.read_bytes()} | pictures
        made |= {f"notebooks/{name}": content for name, content in beside.items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    if not page.file.generated_by:
        markdown = relinked(markdown, f"docs/{page.file.src_uri}")
    if page.file.src_uri == "api.md":
        names = "|".join(map(re.escape, public_names()))
        markdown = re.sub(rf"(?<!\[)`jm\.({names})\b[^`]*`", r"[\g<0>][jaxmort.\1]", markdown)
    return re.sub(r"^```output$", "```{.text .printed}", markdown, flags=re.MULTILINE)


def on_page_content(content, **_):
    def mathml(match):
        tag, formula = match[1], html.unescape(match[2])
        math = convert(formula, display="block" if tag == "div" else "inline")
        math = FUNCTION.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', math)
        return f'<{tag} class="arithmatex">{math}</{tag}>'

    return FORMULA.sub(mathml, content)
