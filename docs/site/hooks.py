"""What MkDocs needs beyond mkdocs.yml, so that the same pages also read well as plain Markdown."""

import re
import shutil
import tempfile
import textwrap
import tomllib
from pathlib import Path

from mkdocs.plugins import event_priority

_ROOT = Path(__file__).parents[2]
_SCRIPT = re.compile(r"^Script: \[(.+?)\]\((examples/\w+\.py)\)$", re.MULTILINE)
_packages = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config):
    """Lays the packages out as they are installed, which is where mkdocstrings looks for them."""
    project = tomllib.loads((_ROOT / "pyproject.toml").read_text("utf-8"))
    for package, folder in project["tool"]["setuptools"]["package-dir"].items():
        target = Path(_packages.name, *package.split("."))
        shutil.copytree(_ROOT / folder, target, dirs_exist_ok=True)
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_packages.name]


def on_page_markdown(markdown, page, **_):
    """Shows the code in place of each line "Script: [name](examples/name.py)"."""
    # In the gallery it is folded, so that the pictures stand together.
    block = "???" if page.file.name == "gallery" else "???+"

    def code(link):
        source = (_ROOT / "docs" / link[2]).read_text("utf-8")
        body = f"```python\n{source}```\n\n[Download]({link[2]})"
        return f'{block} example "{link[1]}"\n\n{textwrap.indent(body, "    ")}'

    return _SCRIPT.sub(code, markdown)
