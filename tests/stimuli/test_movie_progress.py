"""The bars for reading a spec's pictures obey the job's `progress`."""

import numpy as np
import pytest

import popsim
from popsim._core import progress


@pytest.mark.parametrize("shown", [True, False])
def test_reading_pictures_shows_a_bar_only_if_progress_is_wanted(shown, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_S", -1)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    movie = {"kind": "movie", "left": np.eye(4) + 1, "pixel_deg": 0.1}
    with pytest.raises(popsim.InputError, match="step_ms"):  # once the pictures are read, before any work
        popsim.simulate_spec({"stimulus": movie, "record": {"step_ms": -1}}, progress=shown)
    assert ("Reading pictures" in capsys.readouterr().err) == shown
