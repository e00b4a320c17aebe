"""Writing and reading the ZIP archive that holds a saved solution (docs/file-format.md)."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from agents.results.writing import atomic
from mfg_env.basics.checks import Array, probabilities
from mfg_env.basics.memory import require_memory

#: The name of the format, as the header gives it.
FORMAT = "mfg-env solution"
#: The newest version. A file gets the oldest that can hold it, so that older releases read it too.
VERSION = 4
#: Loading takes this many times the arrays' memory: each array, and a copy on which it is checked.
_COPIES = 2


def plain(value: Any) -> Any:
    """A value in the types of strict JSON: NaN and infinities become null, unknown objects text."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Write a ZIP archive: ``header.json``, and a ``.npy`` file for each array that is not None."""
    with atomic(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        described = {"format": FORMAT, "version": 1} | plain(header)
        archive.writestr("header.json", json.dumps(described, indent=1))
        for name, values in arrays.items():
            if values is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, np.asarray(values, dtype=np.float64), allow_pickle=False)


def is_model_file(path: str | os.PathLike[str]) -> bool:
    """Whether a file is the archive of a Stable-Baselines3 model. Only its listing is read."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {"data", "policy.pth"} <= set(archive.namelist())
    except (zipfile.BadZipFile, OSError, ValueError, RuntimeError):
        return False


@contextmanager
def read(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Give a ``with`` block the header and the arrays of a saved solution.

    The errors that bad contents cause, in the block too, are reported as a damaged file.
    """
    if is_model_file(path):
        raise ValueError(
            f"{path} is a Stable-Baselines3 model, not a saved solution. On the command line give "
            f"GAME --model {path}; in Python, load it with its algorithm and pass it as the policy."
        )
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("header.json"))
                if header["format"] != FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= VERSION:
                    names = [name for name in archive.namelist() if name.endswith(".npy")]
                    unpacked = sum(member.file_size for member in archive.infolist())
                    require_memory(_COPIES * unpacked, f"Loading {path}", "Use a larger machine.")
                    broken = archive.testzip()
                    if broken is not None:
                        raise ValueError(f"{broken} fails its checksum")
                    yield header, {name[:-4]: _array(archive, name) for name in names}
                    return
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            LookupError,
            TypeError,
            ValueError,
            OverflowError,
        ) as error:
            raise ValueError(
                f"{path} is damaged or is not a saved solution ({error}). Give a file that "
                "solution.save or --out wrote, or restore a copy."
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to {VERSION}. "
        "Upgrade mfg-env."
    )


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    """Read one array, after checking its declared shape against its size in the archive.

    The check comes first so that a damaged header cannot cause a huge allocation.
    """
    with archive.open(name) as member:
        is_first_version = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size - member.tell():
            raise ValueError(f"{name} does not hold the array of shape {shape} that it declares")
        member.seek(0)
        return np.asarray(np.load(member, allow_pickle=False), dtype=np.float64)


def check_table(table: Array, action_set: Array | None, n_states: int) -> None:
    """Refuse a stored policy that is not one row of probabilities a state.

    With Box actions, ``action_set`` (S, k, m) must hold an action for each entry of ``table``.
    """
    if table.ndim != 2 or len(table) != n_states:
        raise ValueError(f"the policy has shape {table.shape} for {n_states} states")
    if action_set is not None and (action_set.ndim != 3 or action_set.shape[:2] != table.shape):
        raise ValueError(
            f"the menu has shape {action_set.shape} for a policy of shape {table.shape}"
        )
    probabilities("the policy", table.copy(), "state {}".format)
