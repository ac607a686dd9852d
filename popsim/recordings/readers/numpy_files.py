"""Files of `numpy.save` and `numpy.savez`."""

from pathlib import Path

import numpy as np

from popsim._core.limits import check_memory
from popsim.errors import InputError
from popsim.io.paths import unreadable
from popsim.recordings.readers.variables import Variables


def numpy_variables(path: Path) -> Variables:
    """A single array is mapped, so that only the parts that are used are read."""
    with unreadable(path, "NumPy"):
        try:
            if isinstance(contents := np.load(path, mmap_mode="r"), np.ndarray):
                tree = {path.stem.replace(".", "_"): contents}
            else:
                with contents:
                    n_bytes = sum(entry.file_size for entry in contents.zip.infolist())
                    check_memory(str(path), "its arrays", n_bytes, "save the largest alone, with numpy.save")
                    tree = dict(contents)
        except ValueError as error:
            if "pickle" not in str(error).lower() and "Python objects" not in str(error):
                raise
            raise InputError(
                f"{path}: holds Python objects, and loading those could run code; if you trust it, pass "
                "numpy.load(path, allow_pickle=True) as the source"
            ) from None
    if {"type", "t"} <= tree.keys():
        raise InputError(f"{path}: was saved by pynapple; pass pynapple.load_file(path) as the source")
    return Variables(tree, str(path))
