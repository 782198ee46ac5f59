import os
from pathlib import Path

import pytest

from libraries import CHOSEN, Library

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("XINV_DATA", ROOT.parent / "shared" / "data"))

# The programs that tests start must find xinv too, even if it is not installed.
os.environ["PYTHONPATH"] = os.pathsep.join(
    map(str, [ROOT, ROOT / "backends", *filter(None, [os.environ.get("PYTHONPATH")])])
)
os.environ.setdefault("MPLBACKEND", "Agg")
collect_ignore = ["machine_code.py", "on_ranks.py", "scipy_on_xinv.py"] + ["cuda"] * ("cupy" not in CHOSEN)


def pytest_configure(config):
    if getattr(config.option, "numprocesses", None):
        # The workers inherit this. Each one's BLAS would otherwise spin on all the cores, and slow the others.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_generate_tests(metafunc):
    if "lib" in metafunc.fixturenames:
        metafunc.parametrize("lib", CHOSEN, indirect=True)


def pytest_collection_modifyitems(items):
    for item in items:
        if "lib" in getattr(item, "fixturenames", ()) or item.path.parent.name == "cuda":
            item.add_marker("each_library")


@pytest.fixture
def lib(request):
    """Runs a test on each library in XINV_TEST_LIBRARIES."""
    library = Library(request.param)
    with library.context():
        yield library


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Runs a test in an empty folder."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_report(monkeypatch):
    """Leaves the pictures out of reports, since they take most of a small run's time."""
    monkeypatch.setattr("xinv._report.page._figure", lambda picture, size: "")


@pytest.fixture(scope="session")
def data():
    """The folder of real data."""
    if not DATA.is_dir():
        pytest.skip(f"no data in {DATA}; set XINV_DATA")
    return DATA


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and "data" in getattr(item, "fixturenames", ()) and DATA.is_dir():
        report.outcome, report.longrepr = "failed", f"skipped although {DATA} exists: {report.longrepr}"
    return report
