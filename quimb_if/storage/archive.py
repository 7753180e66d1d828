"""One .npz file with a JSON header. docs/files.md describes it."""

import json
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..common import COMPLEX_BYTES, Array, require_memory
from ..tensors.symmetric import to_numpy
from .format1 import READERS_1
from .format2 import READERS_2
from .format4 import READERS_4
from .format5 import READERS_5
from .schema import NAMES, READERS, SCHEMA, VERSION, is_storable

FORMAT = "quimb-if"
_READERS = {1: READERS_1, 2: READERS_2, 3: READERS_4, 4: READERS_4, 5: READERS_5, VERSION: READERS}
# Suffixes by which other programs would take the file for one of theirs.
_OTHER_FORMATS = re.compile(
    r"\.(h5|hdf5?|he5|nc4?|cdf|mat|npy|pkl|pickle|joblib|dill|json|[ct]sv|txt|xml|ya?ml|toml|xlsx?"
    r"|parquet|feather|zarr|jld2?|pth?|qu|fits|gz|bz2|xz|tar|png|jpg|pdf|svg|html|py)"
)


class _Writer:
    """Turns objects into JSON values. What is shared in memory is stored once."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.objects: list[dict[str, Any]] = []
        self._seen: dict[int, tuple[Any, Any]] = {}

    def value(self, x: Any) -> Any:
        """The JSON value that stands for `x`."""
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
        if name := NAMES.get(type(x)):
            record = {key: self.value(each) for key, each in SCHEMA[name].written(x).items()}
            self.objects.append({"kind": name, **record})
            return {"object": len(self.objects) - 1}
        if callable(x):
            raise TypeError(
                "A function of t cannot be saved, since loading runs no code: give that drive one "
                "value per step, or save the result of a run, which holds its samples"
            )
        if not hasattr(x, "dtype"):
            raise TypeError(f"A {type(x).__name__} cannot be saved")
        self.arrays[name := f"a{len(self.arrays)}"] = to_numpy(x)
        return {"array": name}


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write one .npz file.

    Parameters
    ----------
    obj
        A result, an influence functional, a band, a lead, a bath or an impurity; or a list or a
        dict of those.
    path
        Exactly where to write. An earlier file there survives unless the new one is complete. A
        suffix of another format, such as .h5, is refused.

    Returns
    -------
    None.

    Examples
    --------
    >>> qif.save(result, "result.npz")
    """
    if not is_storable(obj):
        raise TypeError(
            f"save(obj, path) takes a result, a functional, a band, a lead or an impurity, got "
            f"{type(obj).__name__}"
        )
    if _OTHER_FORMATS.fullmatch(suffix := Path(path).suffix.lower()):
        raise ValueError(
            f"path ends in {suffix}, but save writes numpy's .npz: give it that suffix. For "
            "another format, go through the result's to_xarray()"
        )
    writer, target = _Writer(), Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {target.parent} does not exist")
    root = writer.value(obj)
    contents = {"format": FORMAT, "version": VERSION, "objects": writer.objects, "root": root}
    header = json.dumps(contents, allow_nan=False)
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():  # before any data is in it
                shutil.copymode(target, draft)
            np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **writer.arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class _NewerFormat(Exception):
    pass


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path
        The file. No code from it is run.

    Returns
    -------
    The object. A result can be continued, and asked for its outputs.

    Examples
    --------
    >>> qif.save(mps, "lead.npz")
    >>> qif.load("lead.npz").steps
    10
    """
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
        except MemoryError:
            raise
        except Exception as error:  # damage can show anywhere
            raise ValueError(
                f"{path} is damaged, or was not written by quimb_if.save ({error!r})"
            ) from error


def _read(arrays: Any) -> Any:
    """Build each record of an archive in turn, with the readers of its version."""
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
        read = _READERS[header["version"]][record.pop("kind")]
        objects.append(read(**{name: value(x) for name, x in record.items()}))
    if not is_storable(root := value(header["root"]) if "root" in header else objects[-1]):
        raise ValueError("it holds nothing that save takes")
    return root
