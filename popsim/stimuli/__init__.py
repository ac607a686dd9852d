"""Stimuli for the two eyes. Any number may be a list, and lists are crossed to make conditions."""

from popsim.stimuli.components import TimeCourse
from popsim.stimuli.compound import AdaptTest, Superposition
from popsim.stimuli.dots import RandomDots, WhiteNoise
from popsim.stimuli.movie import Movie
from popsim.stimuli.patches import ContrastEnvelope, Gabor, Grating, Plaid

__all__ = [
    "AdaptTest",
    "ContrastEnvelope",
    "Gabor",
    "Grating",
    "Movie",
    "Plaid",
    "RandomDots",
    "Superposition",
    "TimeCourse",
    "WhiteNoise",
]
