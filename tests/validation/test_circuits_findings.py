import pytest

from popsim.validation.circuits import FINDINGS, measure


@pytest.fixture(scope="module", params=[0, 1, 2])
def measurements(request):
    return measure(request.param)


def test_exactly_the_listed_findings_are_measured(measurements):
    assert sorted(measurements) == sorted(finding.id for finding in FINDINGS)


@pytest.mark.parametrize("finding", FINDINGS, ids=lambda finding: finding.id)
def test_finding_holds(finding, measurements):
    measurement = measurements[finding.id]
    assert measurement.checks
    assert measurement.passed, f"{measurement.value}; accepted: {finding.accept}"
