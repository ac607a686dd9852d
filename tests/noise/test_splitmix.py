"""Stored specs repeat their noise and their dots only while the generator stays the same."""

from popsim._core.splitmix import GOLDEN, scramble


def test_the_first_number_from_a_state_of_zero_is_that_of_splitmix64():
    assert scramble(GOLDEN) == 0xE220A8397B1DCDAF
