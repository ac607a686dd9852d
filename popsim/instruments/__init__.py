"""Instruments: weighted sums over units, taken while a simulation runs."""

from popsim.instruments.record import Record

__all__ = ["Record"]
