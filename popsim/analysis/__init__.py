"""The papers' analyses: labelled data in, labelled data out. They know nothing of the simulator."""
