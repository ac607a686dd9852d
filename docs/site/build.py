"""Build the manual as a site: `python docs/site/build.py`, or `make docs`.

The pages are written for a git host. They are gathered into one folder, with a page for each file of the
project that they link to and with the API reference. Any warning of Sphinx's, such as a broken link, fails.
"""

import inspect
import os
import pkgutil
import re
import shutil
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType

from sphinx.cmd.build import build_main

import popsim

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"
SOURCES, SITE = ROOT / "build" / "manual-sources", ROOT / "build" / "manual"
LINK = re.compile(r'(?:(?<=\]\()|(?<=<img src="))(?![a-z]+:)[^)#"\s]+')
LANGUAGES = {".py": "python", ".pyi": "python", ".toml": "toml", ".cff": "yaml", ".txt": "text", "": "text"}


def write(path: Path, text: str) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def place_of(path: Path) -> Path:
    """Where a file or folder of the project stands among the sources."""
    place = SOURCES / ("index.md" if path == README else path.relative_to(ROOT))
    return place.with_name(f"{place.name}.md") if path.is_dir() or path.suffix in LANGUAGES else place


def listing(path: Path) -> str:
    """A page that shows a file, or each file of a folder."""
    text = f"---\norphan: true\n---\n# {path.relative_to(ROOT).as_posix()}\n"
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.is_file() and file.suffix in LANGUAGES:
            text += f"\n## {file.name}\n" * path.is_dir()
            text += f"\n`````{LANGUAGES[file.suffix]}\n{file.read_text(encoding='utf-8')}\n`````\n"
    return text


def gather(path: Path, seen: list[Path]) -> None:
    """Put a file among the sources, and with a page all that it links to."""
    if path in seen:
        return
    seen.append(path)
    place = place_of(path)

    def relinked(link: re.Match[str]) -> str:
        target = (path.parent / link[0]).resolve()
        if not (target.exists() and ROOT in target.parents):
            return link[0]  # for Sphinx to report
        gather(target, seen)
        return Path(os.path.relpath(place_of(target), place.parent)).as_posix()

    if path.suffix == ".md":
        write(place, LINK.sub(relinked, path.read_text(encoding="utf-8")))
    elif place.suffix == ".md":
        write(place, listing(path))
    else:
        place.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, place)


def reference(module: ModuleType, underline: str = "=") -> str:
    """A module's public functions and classes. A package without any has its public modules instead."""
    own = [name for name, each in vars(module).items() if getattr(each, "__module__", "") == module.__name__]
    text = f"{module.__name__}\n{underline * len(module.__name__)}\n\n.. automodule:: {module.__name__}\n\n"
    for name in getattr(module, "__all__", own):
        each = getattr(module, name)
        if inspect.isclass(each):
            members = ", ".join(getattr(each, "public_members", ["*"])).strip("*")
            listed = members or not hasattr(each, "public_members")
            text += f".. autoclass:: {name}\n" + f"   :members: {members}\n" * bool(listed) + "\n"
        elif callable(each) and not name.startswith("_"):
            text += f".. autofunction:: {name}\n\n"
    if not hasattr(module, "__all__"):
        for inner in pkgutil.iter_modules(getattr(module, "__path__", [])):
            if not inner.name.startswith("_"):
                text += reference(import_module(f"{module.__name__}.{inner.name}"), "-")
    return text


def contents(caption: str, places: list[Path]) -> str:
    names = "\n".join(place.relative_to(SOURCES).with_suffix("").as_posix() for place in places)
    return f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{names}\n```\n"


def main() -> int:
    for folder in (SOURCES, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    pages, seen = sorted(ROOT.glob("docs/**/*.md")), []
    for page in (README, *pages):
        gather(page, seen)
    # The sidebar follows the README's table of pages, which is where it links to each for the last time.
    front = README.read_text(encoding="utf-8")
    pages.sort(key=lambda page: front.rfind(f"({page.relative_to(ROOT).as_posix()})") % (len(front) + 1))
    packages = [popsim, *filter(inspect.ismodule, (getattr(popsim, name) for name in popsim.__all__))]
    api = [write(SOURCES / "api" / f"{each.__name__}.rst", reference(each)) for each in packages]
    with place_of(README).open("a", encoding="utf-8") as index:
        index.write(contents("Manual", [place_of(page) for page in pages]) + contents("API reference", api))
    options = ["--quiet", "--fail-on-warning", "--conf-dir", Path(__file__).parent]
    status = build_main([*map(str, (*options, "--doctree-dir", SOURCES / ".doctrees", SOURCES, SITE))])
    if not status:
        print(f"Wrote {(SITE / 'index.html').relative_to(ROOT)}")
    return status


if __name__ == "__main__":
    sys.exit(main())
