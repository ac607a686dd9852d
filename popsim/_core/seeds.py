"""Named random streams, so that changing one random thing leaves every other as it was."""

import zlib

import numpy as np


def stream(seed: int, *names: str | int) -> np.random.Generator:
    """The generator that belongs to `seed` and a path of names."""
    key = [
        zlib.crc32(name.encode(errors="surrogatepass")) if isinstance(name, str) else int(name)
        for name in names
    ]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
