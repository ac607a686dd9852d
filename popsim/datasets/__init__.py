"""Datasets of many runs: sweep a spec into a folder, open the folder, and export it."""
