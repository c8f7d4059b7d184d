"""The journal: a SQLite file of finished model calls. doc/formats.rst describes its format."""

from __future__ import annotations

import getpass
import hashlib
import json
import os
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

from .._arrays import Array

#: Version of the file format, stored as SQLite's ``user_version``.
_FORMAT_VERSION = 1
#: "otnj", in the header of the file.
_APPLICATION_ID = 0x6F746E6A
#: Time to wait for a lock when the run cannot go on without it, in seconds.
_LONG_TIMEOUT = 120.0
#: Time to wait for a lock when the calls can be kept elsewhere, in seconds.
_SHORT_TIMEOUT = 1.0
#: In the column ``tag``, this separates the user's tag from the name of a series.
_SEPARATOR = "\x1f"

#: A row of the file: a tag, an input and its output.
Row = tuple[str, bytes, bytes]
#: The outputs of one model by their inputs, in the order in which the calls ended.
Series = dict[bytes, bytes]


def key_of(row: Array) -> bytes:
    """A point as the journal stores it."""
    return (row + 0.0).astype("<f8").tobytes()  # Adding zero turns -0.0 into 0.0.


def rows_of(blobs: Sequence[bytes], width: int) -> Array:
    """Stored points as a read-only array."""
    return np.frombuffer(b"".join(blobs), "<f8").reshape(len(blobs), width)


def outputs_at(keys: Sequence[bytes], series: Series, width: int) -> Array:
    """A row of outputs for each key; NaN if the series lacks it."""
    blank = key_of(np.full(width, np.nan))
    return rows_of([series.get(key, blank) for key in keys], width)


class _Overflow:
    """Where finished calls wait while their journal is locked or full.

    That is a folder beside the journal, or else one for this user among the temporary files. Each
    file is written whole and never changed, so any process may move it into the journal.
    """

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
        """Write the rows to a new file. Return its folder, or None if no folder has room."""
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
        if not files:
            return
        for folder in self._folders:
            with suppress(OSError):  # It is missing, or in use again.
                folder.rmdir()


class Memory:
    """Keeps calls in memory, for a function that has no journal."""

    path = ""

    def __init__(self) -> None:
        #: Each series by its name, as far as it has been read.
        self.known: dict[str, Series] = {}

    def __str__(self) -> str:
        return f"the journal {self.path}" if self.path else "the function's memory"

    def series(self) -> dict[str, Series]:
        return self.known

    def record(self, pairs: Sequence[tuple[bytes, bytes]], name: str = "") -> None:
        if pairs:
            self.known.setdefault(name, {}).update(pairs)

    def flush(self) -> None:
        pass


class Journal(Memory):
    """Keeps the calls under one tag in a file, which several processes can share.

    Each record is its own transaction, so a kill loses nothing that was finished. The file uses
    SQLite's rollback mode, as a write-ahead log does not work on the network file systems of
    clusters. A connection lasts one operation, so that threads and forks can use the object.
    While the file is locked or full, calls wait in an `_Overflow`, or failing that in memory.
    """

    def __init__(
        self, path: str | os.PathLike, inputs: list[str], outputs: list[str], tag: str
    ) -> None:
        self.path = os.path.abspath(os.fspath(path))
        self._tag = tag
        #: The size of an input and of an output, in bytes.
        self._widths = 8 * len(inputs), 8 * len(outputs)
        self._open()
        with self._connection() as database:
            self._create_or_check(database, json.dumps(inputs), json.dumps(outputs))

    def _open(self) -> None:
        super().__init__()
        self._overflow = _Overflow(self.path)
        self._last_rowid = 0
        #: Whether the last write failed. Until one succeeds, no time is spent waiting for a lock.
        self._blocked = False
        self._unsaved: list[Row] = []

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("path", "_tag", "_widths")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._open()

    @contextmanager
    def _connection(self, timeout: float = _LONG_TIMEOUT) -> Iterator[sqlite3.Connection]:
        try:
            database = sqlite3.connect(self.path, timeout=timeout, isolation_level=None)
            with closing(database):
                yield database
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot use the journal {self.path}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{self.path} is no otniss journal, or is damaged: {error}") from error

    def _write(self, statement: str, rows: Sequence[tuple], timeout: float = _LONG_TIMEOUT) -> None:
        """Run a statement for each row, in one transaction."""
        with self._connection(timeout) as database:
            database.execute("BEGIN EXCLUSIVE")
            database.executemany(statement, rows)
            database.execute("COMMIT")

    def _create_or_check(self, database: sqlite3.Connection, inputs: str, outputs: str) -> None:
        def is_blank() -> bool:
            return not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]

        # Only creating it takes the write lock, and another process may get there first.
        if is_blank():
            database.execute("BEGIN IMMEDIATE")
            if is_blank():
                database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                database.execute(f"PRAGMA user_version = {_FORMAT_VERSION}")
                database.execute("CREATE TABLE model (inputs TEXT NOT NULL, outputs TEXT NOT NULL)")
                database.execute("INSERT INTO model VALUES (?, ?)", (inputs, outputs))
                database.execute(
                    "CREATE TABLE evaluations (tag TEXT NOT NULL, input BLOB NOT NULL, "
                    "output BLOB NOT NULL, UNIQUE (tag, input))"
                )
                # Calls that waited for an earlier file of this name may be of another model.
                for path in self._overflow.files():
                    path.replace(path.with_suffix(".orphan"))
            database.execute("COMMIT")
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError(f"{self.path} is a database, but no otniss journal")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > _FORMAT_VERSION:
            raise ValueError(
                f"the journal {self.path} has format {version}, newer than the {_FORMAT_VERSION} "
                "that this otniss reads: upgrade otniss"
            )
        stored = database.execute("SELECT inputs, outputs FROM model").fetchone() or ("?", "?")
        if stored != (inputs, outputs):
            raise ValueError(
                f"the journal {self.path} belongs to a model from the inputs {stored[0]} to the "
                f"outputs {stored[1]}, not from {inputs} to {outputs}; use another file"
            )

    def _checked(self, rows: list[Row]) -> list[Row]:
        for _, *blobs in rows:
            sizes = tuple(len(blob) if isinstance(blob, bytes) else -1 for blob in blobs)
            if sizes != self._widths:
                raise ValueError(f"the journal {self.path} is damaged: a record has the wrong size")
        return rows

    def _series_of(self, tag: str) -> Series:
        return self.known.setdefault(tag[len(self._tag) + 1 :], {})

    def series(self) -> dict[str, Series]:
        """Each series by its name, with what any process has recorded by now.

        If the file is locked, it returns what was read before. Only the first read must succeed.
        """
        waiting = [row for rows in self._overflow.waiting().values() for row in rows]
        prefix = self._tag + _SEPARATOR
        # The plus sign makes SQLite search by rowid, and not through all the rows of the tag.
        query = (
            "SELECT rowid, tag, input, output FROM evaluations "
            "WHERE rowid > ? AND (+tag = ? OR substr(tag, 1, ?) = ?) ORDER BY 1"
        )
        first_read = not self.known and not self._blocked
        timeout = 0 if self._blocked else _SHORT_TIMEOUT
        rows = []
        try:
            with self._connection(_LONG_TIMEOUT if first_read else timeout) as database:
                values = self._last_rowid, self._tag, len(prefix), prefix
                rows = database.execute(query, values).fetchall()
        except OSError:
            if first_read:
                raise
        # A later row for a known point is a correction.
        for tag, key, value in self._checked([row[1:] for row in rows]):
            self._series_of(tag)[key] = value
        own = [row for row in waiting if (row[0] + _SEPARATOR).startswith(prefix)]
        for tag, key, value in self._checked(own):
            self._series_of(tag).setdefault(key, value)
        if rows:
            self._last_rowid = rows[-1][0]
        return self.known

    def record(self, pairs: Sequence[tuple[bytes, bytes]], name: str = "") -> None:
        super().record(pairs, name)
        tag = self._tag + _SEPARATOR + name if name else self._tag
        self._unsaved += [(tag, *pair) for pair in pairs]
        self._save({})

    def flush(self) -> None:
        """Move what waits elsewhere into the file. Raise an OSError if calls are only in memory."""
        self._save(self._overflow.waiting())

    def _save(self, files: dict[Path, list[Row]]) -> None:
        """Write the unsaved calls, and those of these overflow files."""
        if not files and not self._unsaved:
            return
        rows = self._checked([row for waiting in files.values() for row in waiting] + self._unsaved)
        timeout = 0 if self._blocked else _SHORT_TIMEOUT
        try:
            self._write("INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?)", rows, timeout)
        except OSError as error:
            self._set_aside(error)
        else:
            self._overflow.remove(list(files))
            self._blocked = False
        self._unsaved = []

    def _set_aside(self, error: OSError) -> None:
        """Move the unsaved calls to the overflow, after a write has failed with `error`."""
        was_blocked = self._blocked
        self._blocked = True
        if not self._unsaved:
            return
        folder = self._overflow.keep(self._unsaved)
        if folder is None:
            raise OSError(
                f"{error}; nor can {len(self._unsaved)} finished call(s) be written elsewhere. "
                "They stay in memory: make room, and run again without leaving this process"
            ) from error
        if not was_blocked:
            ot.Log.Warn(f"otniss: {error}. Finished calls wait in {folder}, and join it later.")


class ExternalJournal(Journal):
    """The journal of an external model. It also holds the requested points, and notes in JSON."""

    def __init__(self, path: str | os.PathLike, inputs: list[str], outputs: list[str]) -> None:
        super().__init__(path, inputs, outputs, tag="")
        self._execute(
            "CREATE TABLE IF NOT EXISTS requests (input BLOB PRIMARY KEY, failed INTEGER NOT NULL)"
        )
        self._execute(
            "CREATE TABLE IF NOT EXISTS notes (name TEXT PRIMARY KEY, value TEXT NOT NULL)"
        )
        self.flush()

    def _execute(self, statement: str, *values: Any) -> list[tuple]:
        with self._connection() as database:
            return database.execute(statement, values).fetchall()

    def requests(self) -> dict[bytes, bool]:
        """For each requested point, whether the solver was reported to have failed there."""
        rows = self._execute("SELECT input, failed FROM requests ORDER BY rowid")
        return {key: bool(failed) for key, failed in rows}

    def correct(self, pairs: Sequence[tuple[bytes, bytes]]) -> None:
        """Replace earlier answers. A replaced row goes to the end, where other readers find it."""
        if pairs:
            self.flush()
            rows = [(self._tag, *pair) for pair in pairs]
            self._write("INSERT OR REPLACE INTO evaluations VALUES (?, ?, ?)", rows)
            self._series_of(self._tag).update(pairs)

    def request(self, keys: Sequence[bytes], failed: bool) -> None:
        """Record that these points were asked for, or that the solver has `failed` at them."""
        if keys:
            statement = f"INSERT OR {'REPLACE' if failed else 'IGNORE'} INTO requests VALUES (?, ?)"
            self._write(statement, [(key, failed) for key in keys])

    def note(self, name: str) -> Any:
        rows = self._execute("SELECT value FROM notes WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def write_note(self, name: str, value: Any) -> None:
        self._execute("INSERT OR REPLACE INTO notes VALUES (?, ?)", name, json.dumps(value))
