"""Where finished calls wait while their journal is locked or full.

Each file is written whole and never changed, so any process may move it into the journal.
"""

from __future__ import annotations

import getpass
import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

#: A tag, an input and its output.
Row = tuple[str, bytes, bytes]


class Overflow:
    """A folder beside the journal; or else one for this user among the temporary files."""

    def __init__(self, journal: str) -> None:
        user = os.getuid() if hasattr(os, "getuid") else getpass.getuser()
        digest = hashlib.sha256(os.fsencode(journal)).hexdigest()[:16]
        self._folders = [Path(f"{journal}-overflow")]
        with suppress(FileNotFoundError):  # No temporary folder can be written to.
            self._folders.append(Path(tempfile.gettempdir(), f"otniss-{user}-{digest}"))

    def _usable(self, folder: Path) -> bool:
        """Anyone can make a folder among the temporary files, so only the user's own counts."""
        shared = folder != self._folders[0] and hasattr(os, "getuid")
        return folder.is_dir() and not (shared and folder.lstat().st_uid != os.getuid())

    def keep(self, rows: Sequence[Row]) -> Path | None:
        """The folder that took them, if any did."""
        text = json.dumps([[tag, key.hex(), value.hex()] for tag, key, value in rows])
        for folder in self._folders:
            draft = folder / f"{uuid.uuid4().hex}.part"
            try:
                folder.mkdir(0o777 if folder == self._folders[0] else 0o700, exist_ok=True)
                if self._usable(folder):
                    with open(draft, "x") as file:
                        file.write(text)
                        file.flush()
                        os.fsync(file.fileno())
                    draft.replace(draft.with_suffix(".json"))
                    return folder
            except OSError:  # The next folder may have room.
                with suppress(OSError):
                    draft.unlink()
        return None

    def files(self) -> list[Path]:
        return [
            path
            for folder in self._folders
            if self._usable(folder)
            for path in sorted(folder.glob("*.json"))
        ]

    def waiting(self) -> dict[Path, list[Row]]:
        """The rows of each file that can be read now."""
        return {path: rows for path in self.files() if (rows := self._rows(path)) is not None}

    @staticmethod
    def _rows(path: Path) -> list[Row] | None:
        try:
            return [
                (tag, bytes.fromhex(key), bytes.fromhex(value))
                for tag, key, value in json.loads(path.read_text())
            ]
        except (FileNotFoundError, PermissionError):
            return None  # Another process is moving it into the journal.
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} should hold calls for a journal, but is damaged") from error

    def remove(self, files: Sequence[Path]) -> None:
        for path in files:
            with suppress(PermissionError):  # Windows keeps a file that another process reads.
                path.unlink(missing_ok=True)
        for folder in self._folders if files else []:
            with suppress(OSError):  # It is missing, or in use again.
                folder.rmdir()
