import pytest

from popsim.validation.population_gain import FINDINGS, measure


@pytest.fixture(scope="module")
def measurements():
    return measure(seed=0)


def test_every_finding_is_measured_once(measurements):
    assert list(measurements) == [finding.id for finding in FINDINGS]


@pytest.mark.parametrize("finding", FINDINGS, ids=lambda finding: finding.id)
def test_the_finding_is_reproduced(measurements, finding):
    measurement = measurements[finding.id]
    assert measurement.checks
    assert measurement.passed, f"{measurement.value}; accepted: {finding.accept}"
