"""Running the ``xinv`` command, and reading what it writes."""

from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import xinv
from xinv._cli import main


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def write_picks(name="picks.csv", header="sx,sz,rx,rz,time,sigma", size=(6, 10)):
    problem = xinv.problems.crosswell(*size)
    table = np.column_stack([problem.sources, problem.receivers, problem.d, np.full(len(problem.d), problem.sigma)])
    np.savetxt(name, table, delimiter=",", header=header, comments="")
    return problem


def model_table(stem):
    return np.genfromtxt(f"{stem}.model.csv", delimiter=",", names=True)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
