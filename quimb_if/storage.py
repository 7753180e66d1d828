"""Saving and loading. docs/files.md describes the format.

`_KINDS` is that format: a file names kinds and their fields, never Python classes, and nothing
else can be built from it. Renaming a field in the code needs a migration here.
"""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from autoray import to_numpy

from .common.checks import Array
from .common.grid import Grid
from .common.memory import COMPLEX_BYTES, require_memory
from .influence.blocks import Truncation
from .influence.functional import InfluenceFunctional, from_track, replace_arrays, written_arrays
from .influence.modes.fit import Modes
from .influence.modes.fock import FockBasis
from .influence.modes.generator import Generator
from .influence.modes.track import ModeTrack
from .influence.sites import Bond, StoredSite
from .influence.track import StoredTrack
from .leads import bands
from .leads.fillings import Fermi, SampledFilling
from .leads.lead import Driving, Reservoir
from .leads.piecewise import Piecewise
from .network.chain_state import ChainState
from .network.exact_state import ExactState
from .network.timeline import Bath, Checkpoint, Insertion, Source
from .solvers.history import History, Segment
from .solvers.result import Result
from .solvers.steady_result import SteadyState
from .solvers.two_time import GreenFunctions, TwoTime

FORMAT, VERSION = "quimb-if", 1

Storable = InfluenceFunctional | Result | SteadyState | TwoTime | GreenFunctions


@dataclass(frozen=True)
class _Kind:
    cls: type
    attributes: str  # in the file they lose a leading underscore
    build: Callable[..., Any] | None = None  # from the fields in order; by default the class
    read: Callable[[Any], list[Any]] | None = None  # by default the attributes

    @property
    def fields(self) -> list[str]:
        return [name.lstrip("_") for name in self.attributes.split()]


def _sampled(cls: type[bands.SampledBand]) -> _Kind:
    def build(curve: Piecewise) -> bands.SampledBand:
        band = object.__new__(cls)
        bands.SampledBand.__init__(band, curve)
        return band

    return _Kind(cls, "curve", build)


def _read_functional(mps: InfluenceFunctional) -> list[Any]:
    built = mps.origin.track, mps.dt, mps.method, mps.flavours, mps.description
    return [*built, written_arrays(mps), float(mps.exponent)]


def _build_functional(*fields: Any) -> InfluenceFunctional:
    mps = from_track(*fields[:5])
    replace_arrays(mps, fields[5])
    mps.exponent = fields[6]
    return mps


_KINDS = {
    "flat_band": _Kind(bands.FlatBand, "gamma half_width edge"),
    "lorentzian": _Kind(bands.Lorentzian, "gamma width center"),
    "semicircle": _Kind(bands.Semicircle, "gamma half_width center"),
    "chain": _Kind(bands.Chain, "hopping coupling length"),
    "levels": _Kind(bands.Levels, "energies couplings"),
    "band": _sampled(bands.Band),
    "tabulated": _sampled(bands.Tabulated),
    "piecewise": _Kind(Piecewise, "edges powers"),
    "fermi": _Kind(Fermi, "beta mu"),
    "occupation": _Kind(SampledFilling, "curve"),
    "reservoir": _Kind(Reservoir, "band filling coupling shift"),
    "driving": _Kind(Driving, "coupling shift coupling_at_times shift_at_times"),
    "grid": _Kind(Grid, "widths refinement"),
    "bond": _Kind(Bond, "sizes"),
    "modes": _Kind(Modes, "omega inputs outputs hankel"),
    "fock_basis": _Kind(FockBasis, "table", FockBasis.from_table),
    "generator": _Kind(
        Generator, "reservoirs modes basis horizon tau max_bond cutoff discarded_weight"
    ),
    "mode_track": _Kind(ModeTrack, "generator grid driving first_phases"),
    "site": _Kind(StoredSite, "left right matrices"),
    "stored_track": _Kind(StoredTrack, "sites leads discarded_weight circuit_depth"),
    "influence_functional": _Kind(
        InfluenceFunctional,
        "track dt method flavours description written exponent",
        _build_functional,
        _read_functional,
    ),
    "source": _Kind(Source, "given"),
    "bath": _Kind(Bath, "flavour entry first_lead source"),
    "truncation": _Kind(Truncation, "max_bond cutoff"),
    "exact_state": _Kind(ExactState, "bonds blocks"),
    "chain_state": _Kind(ChainState, "bonds sites weights truncation"),
    "checkpoint": _Kind(Checkpoint, "flavours baths state owed steps steps_before elapsed"),
    "channel": _Kind(Insertion, "channel"),
    "segment": _Kind(Segment, "grid hamiltonians drivings insertions max_state_bond state_cutoff"),
    "history": _Kind(History, "rho hamiltonian segments"),
    "result": _Kind(
        Result,
        "flavours times rho error trace_drift discarded_weight settings _currents _end _history "
        "_steps _end_error",
    ),
    "steady_state": _Kind(
        SteadyState, "flavours rho error settings _currents _end _history _hamiltonian"
    ),
    "two_time": _Kind(TwoTime, "times values"),
    "green_functions": _Kind(GreenFunctions, "times greater lesser"),
}
_NAMES = {kind.cls: name for name, kind in _KINDS.items()}


class _Writer:
    """Turns objects into JSON values. What is shared in memory is stored once."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.objects: list[dict[str, Any]] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def value(self, x: Any) -> Any:
        x = x.item() if isinstance(x, np.generic) else x
        if isinstance(x, float) and not np.isfinite(x):
            return {"float": str(x)}
        if x is None or isinstance(x, bool | int | float | str):
            return x
        if isinstance(x, complex):
            return {"complex": [x.real, x.imag]}
        if isinstance(x, list):
            return [self.value(each) for each in x]
        if isinstance(x, tuple):
            return {"tuple": [self.value(each) for each in x]}
        if isinstance(x, dict):
            return {"dict": [[self.value(key), self.value(each)] for key, each in x.items()]}
        if id(x) not in self._seen:
            self._seen[id(x)] = x, self._reference(x)
        return self._seen[id(x)][1]

    def _reference(self, x: Any) -> dict[str, Any]:
        if type(x) not in _NAMES:
            if not hasattr(x, "dtype"):
                raise TypeError(f"A {type(x).__name__} cannot be saved")
            self.arrays[name := f"a{len(self.arrays)}"] = to_numpy(x)
            return {"array": name}
        kind = _KINDS[_NAMES[type(x)]]
        values = (
            kind.read(x) if kind.read else [getattr(x, name) for name in kind.attributes.split()]
        )
        self.objects.append(
            {"kind": _NAMES[type(x)], **dict(zip(kind.fields, map(self.value, values)))}
        )
        return {"object": len(self.objects) - 1}


def save(obj: Storable, path: str | os.PathLike[str]) -> None:
    """Write an influence functional or a result to one .npz file at exactly `path`.

    An earlier file there survives unless the new one is complete.
    """
    if not isinstance(obj, Storable):
        raise TypeError(
            f"save(obj, path) takes an InfluenceFunctional or a result, got {type(obj).__name__}"
        )
    writer, target = _Writer(), Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist")
    writer.value(obj)
    header = json.dumps(
        {"format": FORMAT, "version": VERSION, "objects": writer.objects}, allow_nan=False
    )
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **writer.arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class _NewerFormat(Exception):
    pass


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. No code from the file is run."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
            require_memory(2 * size / COMPLEX_BYTES, f"Loading {path}", "Use a larger machine")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return _read(arrays)
        except _NewerFormat as version:
            raise ValueError(
                f"{path} has format version {version}, newer than the {VERSION} that this "
                "release reads: upgrade quimb-if"
            ) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by quimb_if.save ({error!r})"
            ) from error


def _read(arrays: Any) -> Storable:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise _NewerFormat(header["version"])
    objects: list[Any] = []
    loaded = {name: arrays[name] for name in arrays.files}
    readers: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "complex": lambda parts: complex(*parts),
        "tuple": lambda items: tuple(map(value, items)),
        "dict": lambda pairs: {value(key): value(each) for key, each in pairs},
        "array": loaded.__getitem__,
        "object": objects.__getitem__,
    }

    def value(x: Any) -> Any:
        if isinstance(x, dict):
            ((tag, content),) = x.items()
            return readers[tag](content)
        return list(map(value, x)) if isinstance(x, list) else x

    for record in header["objects"]:
        kind = _KINDS[record["kind"]]
        objects.append((kind.build or kind.cls)(*(value(record[name]) for name in kind.fields)))
    if not isinstance(objects[-1], Storable):
        raise ValueError("it holds no influence functional or result")
    return objects[-1]
