from functools import cache

import pytest

from popsim.validation import circuits, simple_cell, two_stage

MODULES = (two_stage, simple_cell, circuits)


@cache
def measured(module, seed):
    return module.measure(seed)


@pytest.mark.parametrize("module", MODULES)
def test_exactly_the_listed_findings_are_measured(module):
    assert sorted(measured(module, 0)) == sorted(finding.id for finding in module.FINDINGS)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    ("module", "finding"), [pytest.param(m, f, id=f.id) for m in MODULES for f in m.FINDINGS]
)
def test_finding_holds(module, finding, seed):
    measurement = measured(module, seed)[finding.id]
    assert measurement.checks
    assert measurement.passed, f"{measurement.value}; accepted: {finding.accept}"
