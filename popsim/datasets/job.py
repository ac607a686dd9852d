"""Make one run. The same code does so in this process and on a cluster's workers."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from popsim._version import __version__
from popsim.datasets.checks import digest, resolved_tables
from popsim.datasets.folder import read_manifest, run_name
from popsim.datasets.sweep import Sweep
from popsim.errors import InputError, PopsimError
from popsim.io.netcdf import save
from popsim.simulation import simulate_spec
from popsim.simulation.spec import Spec


@dataclass(frozen=True)
class Outcome:
    """`error` is empty if the run was written. A `fatal` one, such as a full disk, would hit the rest too."""

    run: int
    error: str = ""
    fatal: bool = False


@dataclass(frozen=True)
class Job:
    sweep: Sweep
    digests: list[str]
    folder: Path
    dataset_id: str
    popsim_version: str = __version__

    def write_run(self, run: int, threads: int | None = None, progress: bool = False) -> Outcome:
        try:
            spec = self.sweep.spec(run)
            if obstacle := self._wrong_folder() or self._wrong_installation(spec, run):
                return Outcome(run, obstacle, fatal=True)
            if threads is not None:
                spec = spec.model_copy(update={"engine": spec.engine.model_copy(update={"threads": threads})})
            return self._save(self._labelled(simulate_spec(spec, progress=progress), spec, run), run)
        except PopsimError as error:
            return Outcome(run, str(error))
        except Exception as error:  # whatever befalls one run, the others go on
            return Outcome(run, f"{type(error).__name__}: {error}")

    def _labelled(self, result: xr.Dataset, spec: Spec, run: int) -> xr.Dataset:
        coords = self.sweep.coords(run) | {"seed": ((), spec.seed, {"long_name": "seed"})}
        attrs = {"dataset_id": self.dataset_id, "run": run, "n_runs": len(self.sweep)}
        return result.assign_coords(coords).assign_attrs(attrs)

    def _save(self, result: xr.Dataset, run: int) -> Outcome:
        # A worker may outlive its killed client, and by now the folder may belong to another spec.
        if obstacle := self._wrong_folder():
            return Outcome(run, obstacle, fatal=True)
        try:
            save(result, self.folder / run_name(run, len(self.sweep)))
        except PopsimError as error:
            return Outcome(run, str(error), fatal=not isinstance(error, InputError))
        return Outcome(run)

    def _wrong_folder(self) -> str:
        if (manifest := read_manifest(self.folder)) and manifest.dataset_id == self.dataset_id:
            return ""
        return f"{self.folder} was removed, or a worker cannot see it; a cluster needs a shared file system"

    def _wrong_installation(self, spec: Spec, run: int) -> str:
        if self.popsim_version != __version__:
            return f"a worker has popsim {__version__}, not {self.popsim_version}"
        if digest(resolved_tables(spec)) != self.digests[run]:
            return (
                "an envelope's or a movie's file has changed since the start, or a worker has other presets"
            )
        return ""
