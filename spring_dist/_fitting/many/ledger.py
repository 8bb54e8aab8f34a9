"""The finished fits of a checkpoint, so that a job that is run again does only the others."""

import json
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from ..._files import read_arrays, replace_file, write_arrays
from ..._paths import AnyPath, as_path, remove
from ..._solver.checkpoint import MANIFEST, VERSION, read_manifest
from ..._solver.locking import locked
from ..._solver.settings import Settings
from ..._solver.signals import deferring
from ..._solver.state import PhaseReport, Progress, Status
from ..factorize import Fit

_FIGURES = "objective", "loss", "gradient_map", "status", "n_rounds"


class Ledger:
    """`fits` by name. With no checkpoint, it keeps them in memory alone."""

    def __init__(self, settings: Settings) -> None:
        self.fits: dict[str, Fit] = {}
        self._root = (
            None if settings.checkpoint is None else as_path(settings.checkpoint).absolute()
        )
        self._rule, self._max_iter = [settings.stop, float(settings.tol)], int(settings.max_iter)

    def has_begun(self, name: str) -> bool:
        """Whether that fit has a checkpoint of its own."""
        return bool(self._root and (self._root / name / MANIFEST).exists())

    @contextmanager
    def opened(self, identity: dict[str, Any]) -> Iterator[None]:
        if not self._root:
            yield
            return
        self._folder = folder = self._root / "finished"
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder) as self._check_lock:
            if (folder / MANIFEST).exists():
                read_manifest(folder, identity)
                for path in folder.iterdir():
                    self.fits |= self._read(path) if path.name.endswith(".npz") else {}
            self._identity = identity
            yield

    def _read(self, path: AnyPath) -> dict[str, Fit]:
        """Those that this run's stopping rule and `max_iter` would take no further."""
        arrays, fits = read_arrays(path), {}
        header = json.loads(str(arrays["header"]))
        for name, record in header["fits"].items():
            history = [Progress(*progress) for progress in record.pop("history")]
            phases = [PhaseReport(**phase) for phase in record.get("phases", ())]  # From version 3.
            figures = {figure: record[figure] for figure in _FIGURES}
            figures["status"] = Status(figures["status"])
            fit = Fit(arrays[name], history=history, phases=phases, **figures)
            epochs, has_converged = history[-1].epoch, fit.status == Status.CONVERGED
            if header["rule"] == self._rule and (has_converged or epochs >= self._max_iter):
                fits[name] = fit
        return fits

    def add(self, fits: dict[str, Fit]) -> None:
        """A signal waits until they are saved."""
        self.fits |= fits
        if self._root:
            with deferring() as signal:
                is_saved = self._save(self._root, fits)
            signal.obey(is_saved)

    def _save(self, root: AnyPath, fits: dict[str, Fit]) -> bool:
        whole = {name: fit for name, fit in fits.items() if fit.status != Status.MAX_TIME}
        try:
            self._write(whole)
        except OSError as error:
            warnings.warn(f"no new checkpoint could be saved: {error}", stacklevel=3)
            return False
        for name, fit in whole.items():
            if fit.status == Status.CONVERGED:  # Its own checkpoint has the codes, and is large.
                with suppress(OSError):
                    remove(root / name)
        return True

    def _write(self, fits: dict[str, Fit]) -> None:
        self._check_lock()
        if not (self._folder / MANIFEST).exists():
            with replace_file(self._folder / MANIFEST) as file:
                file.write(json.dumps({"version": VERSION, "identity": self._identity}).encode())
        records = {
            name: {figure: getattr(fit, figure) for figure in _FIGURES}
            | {"history": list(map(astuple, fit.history)), "phases": list(map(asdict, fit.phases))}
            for name, fit in fits.items()
        }
        header = np.array(json.dumps({"rule": self._rule, "fits": records}))
        arrays = {"header": header} | {name: fit.x for name, fit in fits.items()}
        write_arrays(self._folder / f"{secrets.token_hex(8)}.npz", arrays)
