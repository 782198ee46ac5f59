"""Small surveys as text, which the tests of the readers vary."""

import numpy as np

ROWS = [
    ["0", "2", "5", "1", "39.9667", "0.8"],
    ["0", "2.5", "5", "1.25", "39.1", "0.75"],
    ["0", "3", "5", "2", "4e1", "1"],
]
NAMES = ["sx", "sz", "rx", "rz", "time", "sigma"]
VALUES = np.array(ROWS, float)


def table(delimiter=",", names=NAMES, rows=ROWS, point="."):
    return "".join(
        delimiter.join(row) + "\n" for row in [names, *([f.replace(".", point) for f in row] for row in rows)]
    )


CLEAN = table()


def numbers(survey):
    return np.column_stack([survey.sources, survey.receivers, survey.d, survey.sigma])


def with_column(name, cells, delimiter=",", place=0):
    rows = [[*row[:place], cell, *row[place:]] for row, cell in zip([NAMES, *ROWS], [name, *cells], strict=True)]
    return "".join(delimiter.join(row) + "\n" for row in rows)


SGT = "3 # sensors\n#x y\n0 10\n4 11\n8 13\n3 # picks\n#s g t\n1 2 0.01\n1 3 0.02\n3 2 0.03\n"
