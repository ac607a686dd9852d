"""Bring any data to the result format. This package alone knows conditions, bins, windows and units."""

from popsim.recordings.read import read_recording
from popsim.recordings.selecting import select

__all__ = ["read_recording", "select"]
