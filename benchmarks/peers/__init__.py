"""The same circuit, written for other tools."""
