"""A ZIP file of one JSON header and some arrays, written atomically and checked when read."""

from __future__ import annotations

import io
import json
import math
import os
import re
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from .._arrays import Array

#: The name of the format, in the header.
FORMAT = "otniss-result"
#: The version of the format that is written. doc/formats.rst describes each.
FORMAT_VERSION = 4
#: Largest size of a file once unpacked, in bytes.
MAX_SIZE = 8 << 30
#: Largest size of the header, in bytes.
_MAX_HEADER_SIZE = 64 << 20
#: The name of the header in the archive.
_HEADER = "result.json"
#: The names that an array may have in the archive.
_MEMBER = re.compile(
    r"(members/\d+/)?"
    r"(history/\w+|\d+/periods/\w+"
    r"|(\d+/(given/)?\w+|quantity/\d+)/(points|log_weights|units|sources|values|parameters))\.npy"
)


def _to_json(value: Any) -> Any:
    """Replace what JSON lacks: NumPy's scalars, infinity and NaN."""
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_to_json(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    return value


def _from_json(entries: dict[str, Any]) -> Any:
    return float(entries["$float"]) if set(entries) == {"$float"} else entries


def pack(file: IO[bytes], header: dict[str, Any], arrays: dict[str, Array]) -> None:
    if (size := sum(8 * array.size for array in arrays.values())) > MAX_SIZE:
        raise ValueError(f"the result takes {size >> 20} MB, past the limit of {MAX_SIZE >> 20} MB")
    header = {"format": FORMAT, "version": FORMAT_VERSION, **header, "arrays": list(arrays)}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_HEADER, json.dumps(_to_json(header), indent=1, allow_nan=False))
        for name, array in arrays.items():
            typed = np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else "<i8")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, typed, (1, 0), allow_pickle=False)


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """Open a new file, which only takes the place of `path` once it is whole."""
    path = os.path.realpath(os.fspath(path))
    if not os.path.isdir(os.path.dirname(path)):
        raise FileNotFoundError(f"cannot save {path}: its folder does not exist")
    temporary = os.path.join(os.path.dirname(path), f".otniss-{uuid.uuid4().hex[:12]}.part")
    try:
        with open(temporary, "xb") as file:
            if os.path.isfile(path):
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        if os.path.exists(temporary):
            os.remove(temporary)


def _read_array(data: bytes) -> Array:
    """Parse a .npy file. Unlike `np.load`, this never allocates more than the file holds."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    is_plain = dtype.str in ("<f8", "<i8") and not fortran
    if not is_plain or 8 * math.prod(shape) != len(data) - stream.tell():
        raise ValueError("an array is not of plain numbers, or has the wrong size")
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(shape).copy()


def damaged(path: str, cause: object) -> ValueError:
    return ValueError(f"{path} is no otniss result, or is truncated or damaged ({cause})")


def _read_header(path: str, archive: zipfile.ZipFile) -> dict[str, Any]:
    try:
        header = json.loads(archive.read(_HEADER), object_hook=_from_json)
        known = header["format"] == FORMAT
        version = int(header["version"])
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise damaged(path, "it has no valid header") from error
    if not known or version < 1:
        raise damaged(path, "its header names another format")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} "
            "that this otniss reads: upgrade otniss"
        )
    return header


def unpack(file: IO[bytes], path: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays. `path` names the file in messages."""
    try:
        with zipfile.ZipFile(file) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            if sum(sizes.values()) > MAX_SIZE or sizes.get(_HEADER, 0) > _MAX_HEADER_SIZE:
                raise ValueError(
                    f"{path} is too large: the limit is {MAX_SIZE >> 20} MB "
                    f"unpacked, and {_MAX_HEADER_SIZE >> 20} MB for its header"
                )
            header = _read_header(path, archive)
            names = [name for name in sizes if name != _HEADER]
            listed = [f"{name}.npy" for name in header.get("arrays", [])]
            complete = header["version"] == 1 or sorted(names) == sorted(listed)
            if not complete or not all(map(_MEMBER.fullmatch, names)):
                raise damaged(path, "an array is missing, or has a wrong name")
            members = {name.removesuffix(".npy"): archive.read(name) for name in names}
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, UnicodeError) as error:
        raise damaged(path, error) from error
    try:
        return header, {name: _read_array(members.pop(name)) for name in list(members)}
    except (ValueError, SyntaxError, TypeError) as error:
        raise damaged(path, error) from error
