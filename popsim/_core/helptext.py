"""Show the keys of a settings table as ordinary arguments, in `help()` and in completion.

A key's meaning is written once, under "Parameters" in the docstring of the class that declares it.
"""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
Meanings = dict[tuple[str, ...], str]  # keys that are explained together, and their text


class _Unstated:
    def __repr__(self) -> str:
        return "..."


REQUIRED, UNSTATED = inspect.Parameter.empty, _Unstated()  # the second is a default that no one value states
_HEADING = "Parameters\n----------\n"
_NEXT_HEADING = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_ENTRY = re.compile(r"^(\S[^:\n]*?)(?: :.*)?\n((?: {4}.*\n?)+)", re.MULTILINE)


def _split(doc: str | None) -> tuple[str, Meanings, str]:
    """What comes before a docstring's parameters, their meanings, and what follows."""
    before, *sections = _NEXT_HEADING.split(inspect.cleandoc(doc or ""))
    entries = (entry for each in sections if each.startswith(_HEADING) for entry in _ENTRY.findall(each))
    meanings = {tuple(keys.split(", ")): textwrap.dedent(text).strip() for keys, text in entries}
    return before.strip(), meanings, "".join(each for each in sections if not each.startswith(_HEADING))


def meanings_in(doc: str | None) -> Meanings:
    return _split(doc)[1]


def with_parameters(doc: str | None, inherited: Meanings, defaults: Mapping[str, Any]) -> str:
    """`doc` with an entry for each key of `defaults`, in that order. Its own entries win over `inherited`."""
    before, own, after = _split(doc)
    texts = {key: text for keys, text in (*inherited.items(), *own.items()) for key in keys}
    groups: dict[tuple[str, str], list[str]] = {}
    for key, default in defaults.items():
        if key in texts:
            groups.setdefault((_said(default), texts[key]), []).append(key)
    entries = [
        f"{', '.join(keys)}{default}\n{textwrap.indent(text, '    ')}"
        for (default, text), keys in groups.items()
    ]
    return "\n\n".join(filter(None, [before, _HEADING * bool(entries) + "\n".join(entries), after]))


def _said(default: Any) -> str:
    if default is REQUIRED:
        return " : required"
    if default in (None, UNSTATED, ()):
        return ""
    return f" : default {default:g}" if isinstance(default, float) else f" : default {default!r}"


def keyword_signature(defaults: Mapping[str, Any], *first: inspect.Parameter) -> inspect.Signature:
    keyword = inspect.Parameter.KEYWORD_ONLY
    named = (inspect.Parameter(key, keyword, default=default) for key, default in defaults.items())
    return inspect.Signature([*first, *named])


def takes_keys_of(table: Any) -> Callable[[Function], Function]:
    """For a function that hands its `**settings` to a table: name them in its signature and docstring."""

    def decorate(function: Function) -> Function:
        own = {
            name: each.replace(annotation=each.empty)
            for name, each in inspect.signature(function).parameters.items()
            if each.kind != each.VAR_KEYWORD
        }
        keys = {key: default for key, default in table._defaults().items() if key not in own}
        defaults = {name: each.default for name, each in own.items()} | keys
        function.__signature__ = keyword_signature(keys, *own.values())  # type: ignore[attr-defined]
        function.__doc__ = with_parameters(function.__doc__, meanings_in(table.__doc__), defaults)
        return function

    return decorate
