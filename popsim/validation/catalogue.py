"""Every finding, and how to measure a set of them."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from popsim.validation import (
    binocular_findings,
    cat_cell_findings,
    cat_findings,
    circuits,
    disparity_findings,
    imaging_findings,
    laminar_findings,
    macaque_cell_findings,
    population_gain,
    reanalysis_findings,
    simple_cell,
    two_stage,
)
from popsim.validation.finding import Measurement
from popsim.validation.protocol import Study, Subject

MODEL_MODULES = (two_stage, simple_cell, population_gain, circuits)
STUDIES: dict[str, tuple[Study, ...]] = {
    "macaque": (
        binocular_findings.STUDY,
        laminar_findings.STUDY,
        imaging_findings.STUDY,
        reanalysis_findings.STUDY,
        macaque_cell_findings.STUDY,
        disparity_findings.STUDY,
    ),
    "cat": (cat_findings.STUDY, cat_cell_findings.STUDY),
}
FINDINGS = (
    *(finding for module in MODEL_MODULES for finding in module.FINDINGS),
    *(finding for studies in STUDIES.values() for study in studies for finding in study.findings.values()),
)


class Laboratory:
    """Runs each experiment on a subject once, however many studies use it."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self._experiments: dict[Any, Any] = {}

    def experiment(self, study: Study) -> Any:
        if study.experiment not in self._experiments:
            self._experiments[study.experiment] = study.experiment(self.subject)
        return self._experiments[study.experiment]

    def measure(
        self, studies: Sequence[Study], names: Collection[str] | None = None
    ) -> Iterator[tuple[str, Measurement]]:
        for study in studies:
            for name, measure in study.measures.items():
                if names is None or name in names:
                    yield name, measure(self.experiment(study))
