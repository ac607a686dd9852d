"""`popsim init`."""

import re
import shlex
from collections.abc import Mapping
from pathlib import Path

from popsim.errors import InputError, suggest

SCHEMA_FILE = "popsim.schema.json"
_COMMAND = "#   popsim "
MODEL_MEANINGS = {
    "naka-rushton": "A response that rises with contrast and then saturates",
    "supersaturating": "The same, but it may fall again at high contrast",
    "response-gain": "Naka-Rushton, with a factor on the response",
    "contrast-gain": "Naka-Rushton, with a factor on the contrast",
    "binocular-average": "The mean of the two eyes' responses",
    "binocular-sum": "The sum of the two eyes' responses",
    "binocular-quadratic": "The root of the sum of their squares",
    "binocular-normalization": "Both eyes' drive, divided by a pool of both eyes' contrast",
    "dynamic-normalization": "A unit's time course under recurrent normalization",
    "population-gain": "An imaging movie, as a field under gain control",
}


def init(template: str | None = None, /, *, out: Path | None = None) -> None:
    """Write a commented spec to start from. Without a template, list the templates, presets and models.

    Parameters
    ----------
    template
        The kind of experiment, such as gratings or imaging.
    out
        The spec file, ending in .toml. By default it is named after the template. It must not exist yet.
    """
    from popsim.simulation.spec_files import built_in_texts

    texts = built_in_texts()
    if template is None:
        if out is not None:
            raise InputError(f"--out: needs a template to write; choose from {', '.join(texts)}")
        return _list_choices(texts)
    name = template.lower().replace("_", "-")
    if name not in texts:
        raise InputError(f"template: none is called '{template}'; {suggest(name, texts)}")
    _write(texts[name], out or Path(f"{name}.toml"))


def _list_choices(texts: Mapping[str, str]) -> None:
    from popsim.population.spec import PRESET_MEANINGS

    templates = {name: text.partition("\n")[0].strip("# .") for name, text in texts.items()}
    lists = {
        "Templates, for `popsim init TEMPLATE`:": templates,
        "Presets, for a spec's population.preset:": PRESET_MEANINGS,
        "Models, for `popsim fit RECORDING --model NAME`:": MODEL_MEANINGS,
    }
    blocks = []
    for heading, meanings in lists.items():
        width = max(map(len, meanings))
        blocks.append("\n".join([heading, *(f"  {name:{width}}  {text}" for name, text in meanings.items())]))
    print(*blocks, sep="\n\n")


def _write(text: str, out: Path) -> None:
    from popsim.io.atomic import atomic_path, check_writable

    if out.suffix.lower() != ".toml":
        raise InputError(f"--out: must end in .toml, not '{out.name}'")
    if check_writable(out).exists():
        raise InputError(f"{out}: exists already; choose another name with --out, or delete it first")
    said = _write_schema(out.with_name(SCHEMA_FILE))
    with atomic_path(out) as partial:
        partial.write_text(f"#:schema ./{SCHEMA_FILE}\n{_naming(Path(out.name), text)}", "utf-8")
    command = next(line for line in text.splitlines() if line.startswith(_COMMAND)).lstrip("# ")
    print(f"Wrote {out}\n{said}Edit it, then run: {_naming(out, command)}")


def _naming(spec: Path, text: str) -> str:
    """A template's commands say SPEC.toml for the spec, and SPEC for its stem in other paths."""

    def named(word: re.Match[str]) -> str:
        path = str(spec) if word[0] == "SPEC.toml" else word[0].replace("SPEC", spec.stem)
        return shlex.quote(f"./{path}" if path.startswith("-") else path)

    return re.sub(r"\S*SPEC\S*", named, text)


def _write_schema(path: Path) -> str:
    """What to tell the user. The specs of a folder share one schema."""
    import json

    from popsim.io.atomic import atomic_path
    from popsim.io.settings_files import read_settings
    from popsim.simulation.spec_schema import TITLE, spec_schema

    text, verb = json.dumps(spec_schema()) + "\n", "Wrote"
    if path.exists():
        try:
            there = read_settings(path)
        except InputError:
            there = {}
        if there == json.loads(text):
            return ""
        if there.get("title") != TITLE:
            raise InputError(
                f"{path}: is not popsim's schema, which goes there; move it, or use another folder"
            )
        verb = "Updated"
    with atomic_path(path) as partial:
        partial.write_text(text, "utf-8")
    return f"{verb} {path}, from which editors complete a spec's keys\n"
