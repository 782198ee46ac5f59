"""Checks xinv's kernels on your GPU, and times them beside cuSPARSE and cupyx: ``python -m benchmarks.gpu_report``.

It needs a checkout, xinv's dependencies and CuPy, and ends within eight minutes. The report is saved after every row.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import ROOT, gpu_times
from benchmarks.measure import RESULTS, figure, markdown
from xinv._io.writers import replacing
from xinv_cuda import devices

SECONDS = 460
_MARK = "row: "  # Tells a row from whatever a library prints.


class Section(NamedTuple):
    title: str
    rows: object
    share: float
    """Of the time that is left when it starts, beside the shares of those after it."""


SECTIONS = {
    "card": Section("The card", gpu_times.card, 2),
    "kernels": Section("Every kernel and library against NumPy", gpu_times.kernels, 14),
    **{f"products {name}": Section("Products", partial(gpu_times.products, name), 2) for name in gpu_times.SIZES},
    **{f"solvers {name}": Section("Solvers", partial(gpu_times.solvers, name), 2) for name in gpu_times.SIZES},
    "steps": Section("Small steps and short solves", gpu_times.other_steps, 2),
    "answers": Section("The call that chooses, beside the same on the host", gpu_times.answers, 3),
    "rays": Section("The ray operator", gpu_times.rays, 2),
    "inversion": Section("A whole inversion of rays2d", gpu_times.inversion, 4),
}


class Report:
    """Tables, which are saved as Markdown and JSON whenever they grow."""

    def __init__(self, folder, *, timed, toy):
        self.tables, self._folder, self._timed, self._toy = {}, folder, timed, toy

    def add(self, title, row):
        times = row.pop("times", {})
        self.tables.setdefault(title, []).append(row | (times if self._timed else {}))
        document = {"format_version": 1, "timed": self._timed, "toy": self._toy, "tables": self.tables}
        for suffix, text in (("json", json.dumps(document, indent=1)), ("md", str(self))):
            with replacing(self._folder / f"gpu-report.{suffix}") as file:
                file.write(f"{text}\n".encode())

    def failures(self):
        return [row for rows in self.tables.values() for row in rows if row.get("Status", "").startswith("FAILED")]

    def __str__(self):
        parts = ["# xinv on a GPU"]
        parts += ["This is the software device, so there are no times."] * (not self._timed)
        parts += ["The problems are toys, which say nothing of speed."] * self._toy
        for title, rows in self.tables.items():
            shown = [{key: figure(cell) if isinstance(cell, float) else cell for key, cell in r.items()} for r in rows]
            parts += f"## {title}", markdown(shown)
        return "\n\n".join(parts)


def rows_of(command, seconds):
    """A section has a process of its own, since a fault in a kernel spoils the whole CUDA context."""
    with (
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
    ):
        deadline = time.monotonic() + seconds
        (watch := threading.Timer(seconds, process.kill)).start()
        try:
            yield from (json.loads(line.removeprefix(_MARK)) for line in process.stdout if line.startswith(_MARK))
            process.wait()
        finally:
            watch.cancel()
            process.kill()
        if process.returncode:
            errors.seek(0)
            last_words = (errors.read().strip() or "crashed").splitlines()[-1]
            cause = f"stopped after {seconds:.0f} s" if time.monotonic() >= deadline else last_words
            yield {"Status": f"FAILED: {cause}"}


def run(names, folder, *, toy, seconds=SECONDS):
    """Prints the report, and returns whether nothing failed."""
    deadline, simulated = time.monotonic() + seconds, "softgpu" in sys.modules
    folder.mkdir(parents=True, exist_ok=True)
    report = Report(folder, timed=not simulated, toy=toy or simulated)
    command = [sys.executable, *("-m", "softgpu") * simulated, "-m", __spec__.name, *["--toy"] * (toy or simulated)]
    for place, name in enumerate(names):
        print(f"{name} ...", file=sys.stderr, flush=True)
        share = SECTIONS[name].share / sum(SECTIONS[later].share for later in names[place:])
        for row in rows_of([*command, "--section", name], share * (deadline - time.monotonic())):
            report.add(SECTIONS[name].title, row if len(row) > 1 else {"Section": name} | row)
    print(f"{report}\n\nSaved in {folder}")
    return not report.failures()


def on_any_card():
    """As a section of the whole benchmark, which also runs without a GPU."""
    if reason := devices.obstacle():
        print(f"\nNo GPU times: {reason}")
    elif not run(list(SECTIONS), RESULTS, toy=False):
        sys.exit(1)


def main():
    parser = argparse.ArgumentParser(prog=f"python -m {__spec__.name}", description=__doc__)
    parser.add_argument("--output", type=Path, default=RESULTS, help="the folder for gpu-report.md and .json")
    parser.add_argument("--toy", action="store_true", help="tiny problems, as on the software device")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit for the whole run")
    parser.add_argument("--section", choices=SECTIONS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.section:
        for row in SECTIONS[arguments.section].rows(arguments.toy):
            print(_MARK + json.dumps(row), flush=True)
        return
    if reason := devices.obstacle():
        sys.exit(f"No GPU report: {reason}")
    sys.exit(not run(list(SECTIONS), arguments.output, toy=arguments.toy, seconds=arguments.seconds))


if __name__ == "__main__":
    main()
