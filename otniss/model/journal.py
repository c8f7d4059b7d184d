"""A SQLite file of finished model evaluations. The manual describes its format."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np

from .._typing import Array

FORMAT_VERSION = 1
#: "otnj", in the header of the file.
_APPLICATION_ID = 0x6F746E6A
_WAIT_SECONDS = 120
_KEYS_A_QUERY = 500


def key_of(row: Array) -> bytes:
    # Adding zero turns -0.0 into 0.0.
    return (row + 0.0).astype("<f8").tobytes()


def rows_of(blobs: Sequence[bytes], width: int) -> Array:
    return np.frombuffer(b"".join(blobs), "<f8").reshape(len(blobs), width)


class Memory:
    """The same interface as a journal, for a function without one."""

    def __init__(self) -> None:
        self._values: dict[bytes, bytes] = {}

    def look_up(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        return {key: self._values[key] for key in keys if key in self._values}

    def record(self, pairs: Sequence[tuple[bytes, bytes]]) -> None:
        self._values.update(pairs)

    def everything(self) -> list[tuple[bytes, bytes]]:
        return list(self._values.items())


class Journal:
    """Each record is its own transaction, so a kill loses nothing that was finished.

    It keeps SQLite's rollback journal: a write-ahead log does not work on the network file
    systems of clusters. A connection lasts one operation, so that threads and forks can use it.
    """

    def __init__(
        self, path: str | os.PathLike, inputs: list[str], outputs: list[str], tag: str
    ) -> None:
        self.path, self._tag = os.path.abspath(os.fspath(path)), tag
        self._widths = 8 * len(inputs), 8 * len(outputs)
        with self._connection() as database:
            database.execute("BEGIN IMMEDIATE")
            self._create_or_check(database, json.dumps(inputs), json.dumps(outputs))
            database.execute("COMMIT")

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(
                sqlite3.connect(self.path, timeout=_WAIT_SECONDS, isolation_level=None)
            ) as opened:
                yield opened
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot use the journal {self.path}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(f"{self.path} is no otniss journal, or is damaged: {error}") from error

    def _create_or_check(self, database: sqlite3.Connection, inputs: str, outputs: str) -> None:
        if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            database.execute("CREATE TABLE model (inputs TEXT NOT NULL, outputs TEXT NOT NULL)")
            database.execute("INSERT INTO model VALUES (?, ?)", (inputs, outputs))
            database.execute(
                "CREATE TABLE evaluations (tag TEXT NOT NULL, input BLOB NOT NULL, "
                "output BLOB NOT NULL, UNIQUE (tag, input))"
            )
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError(f"{self.path} is a database, but no otniss journal")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise ValueError(
                f"the journal {self.path} has format {version}, newer than the {FORMAT_VERSION} "
                "that this otniss reads: upgrade otniss"
            )
        stored = database.execute("SELECT inputs, outputs FROM model").fetchone() or ("?", "?")
        if stored != (inputs, outputs):
            raise ValueError(
                f"the journal {self.path} belongs to a model from the inputs {stored[0]} to the "
                f"outputs {stored[1]}, not from {inputs} to {outputs}; use another file"
            )

    def _checked(self, rows: list[tuple[bytes, bytes]]) -> list[tuple[bytes, bytes]]:
        if any(
            tuple(len(b) if isinstance(b, bytes) else -1 for b in row) != self._widths
            for row in rows
        ):
            raise ValueError(f"the journal {self.path} is damaged: a record has the wrong size")
        return rows

    def look_up(self, keys: Sequence[bytes]) -> dict[bytes, bytes]:
        rows = []
        with self._connection() as database:
            for start in range(0, len(keys), _KEYS_A_QUERY):
                own = keys[start : start + _KEYS_A_QUERY]
                marks = ",".join("?" * len(own))
                query = (
                    f"SELECT input, output FROM evaluations WHERE tag = ? AND input IN ({marks})"
                )
                rows += database.execute(query, (self._tag, *own)).fetchall()
        return dict(self._checked(rows))

    def record(self, pairs: Sequence[tuple[bytes, bytes]]) -> None:
        with self._connection() as database:
            database.execute("BEGIN IMMEDIATE")
            rows = [(self._tag, *pair) for pair in pairs]
            database.executemany("INSERT OR IGNORE INTO evaluations VALUES (?, ?, ?)", rows)
            database.execute("COMMIT")

    def everything(self) -> list[tuple[bytes, bytes]]:
        query = "SELECT input, output FROM evaluations WHERE tag = ? ORDER BY rowid"
        with self._connection() as database:
            return self._checked(database.execute(query, (self._tag,)).fetchall())
