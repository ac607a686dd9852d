"""The attributes that say where a dataset came from."""

from typing import Any

from popsim._version import __version__

FORMAT_VERSION = 1


def provenance(content: str, spec_json: str, seed: int) -> dict[str, Any]:
    return {
        "content": content,
        "spec": spec_json,
        "seed": seed,
        "popsim_version": __version__,
        "format_version": FORMAT_VERSION,
    }
