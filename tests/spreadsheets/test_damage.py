"""Any table, in any dialect and damaged in one place, is read exactly or refused."""

import numpy as np
import pytest

from otniss.spreadsheets.reading import Dialect, read_measurements

NOTES = ["", "ok", "6 core", "NA", "a, b; c", 'the 6" core', "two\nlines", "é"]
DAMAGES = [
    "none",
    "lost separator",
    "extra separator",
    "lost cell",
    "quotation",
    "two quotations",
    "line break",
    "lost line break",
    "struck out",
    "letter",
    "other decimal mark",
    "name of two words",
]


class Table:
    """`lines` hold the cells as they are written; `exact` is what the columns `names` hold."""

    def __init__(self, rng):
        self.rng, self.separator = rng, str(rng.choice([";", "\t", ",", "|", " "]))
        self.mark = str(rng.choice([".", ","]))
        width, height = rng.integers(2, 6), rng.integers(3, 8)
        digits = rng.integers(0, 5, width)
        sizes = 10.0 ** rng.integers(0, 4, width)
        values = rng.uniform(-9, 9, (height, width)) * sizes
        texts = [[f"{v:.{d}f}" for v, d in zip(row, digits)] for row in values]
        self.read = sorted(rng.choice(width, rng.integers(1, width + 1), replace=False))
        self.names = [f"c{i}" for i in self.read]
        self.exact = np.array(texts, float)[:, self.read]
        rows = [[text.replace(".", self.mark) for text in row] for row in texts]
        for i in set(range(width)) - set(self.read):
            kind = rng.integers(3)
            for k, row in enumerate(rows):
                row[i] = [row[i], f"A{k}", str(rng.choice(NOTES))][kind]
        header = [f"c{i}" + str(rng.choice(["", " (kN)"])) for i in range(width)]
        self._always = rng.random() < 0.2
        self.lines = [[self._written(cell) for cell in row] for row in [header, *rows]]

    def _written(self, cell):
        needs = any(c in cell for c in self.separator + '"\n') or (self.separator, cell) == (
            " ",
            "",
        )
        return '"' + cell.replace('"', '""') + '"' if needs or self._always else cell

    def damage(self, kind):
        rng, lines = self.rng, self.lines
        k = rng.integers(1, len(lines) - 1)
        row, i = lines[k], rng.integers(len(lines[k]) - 1)
        j = rng.integers(len(row))
        at = rng.integers(len(row[j]) + 1)
        inserted = {"extra separator": self.separator, "line break": "\n", "letter": "x"}
        if kind in inserted:
            row[j] = row[j][:at] + inserted[kind] + row[j][at:]
        elif kind == "lost separator":
            row[i : i + 2] = [row[i] + row[i + 1]]
        elif kind == "lost cell" and any(row[:j] + row[j + 1 :]):  # No reader misses a whole row.
            del row[j]
        elif "quotation" in kind:
            row[j] = '"' + row[j]
            lines[rng.integers(k + 1, len(lines))][j] += '"' * ("two" in kind)
        elif kind == "lost line break":
            row[-1] += lines[k + 1][0]
            row += lines.pop(k + 1)[1:]
        elif kind == "struck out":
            row[0] = str(rng.choice(["#", "# "])) + row[0]
        elif kind == "other decimal mark":
            row[j] = row[j].translate(str.maketrans(".,", ",."))
        elif kind == "name of two words":
            lines[0][j] = "peak " + lines[0][j]

    def data(self):
        rng = self.rng
        title = str(rng.choice(["", "Tests of 2021\n\n", f"{self.names[0]}\n", "# by the lab\n"]))
        text = title + "".join(self.separator.join(row) + "\n" for row in self.lines)
        text = text.replace("\n", str(rng.choice(["\n", "\r\n"])))
        return text.encode(str(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


def outcome(seed, kind, path):
    table = Table(np.random.default_rng([DAMAGES.index(kind), seed]))
    table.damage(kind)
    path.write_bytes(data := table.data())
    try:
        columns = read_measurements(path, table.names, Dialect())
    except ValueError as error:
        assert kind != "none" or "decimal=" in str(error), data
        return "refused"
    assert [values.tolist() for values, _ in columns] == table.exact.T.tolist(), table.lines
    return "read"


@pytest.mark.parametrize("kind", DAMAGES)
def test_a_damaged_table_is_read_exactly_or_refused(tmp_path, kind):
    outcomes = [outcome(seed, kind, tmp_path / "table.csv") for seed in range(150)]
    assert outcomes.count("read") > 120 if kind == "none" else "refused" in outcomes
