"""Skips what needs a missing optional package: among the tests, and among the examples in docs and docstrings."""

import pytest

from optional import excuse


def _excused(report, path, call):
    if report.failed and call.excinfo and (name := excuse(call.excinfo.value)):
        report.outcome, report.longrepr = "skipped", (str(path), 0, f"{name} is not installed")
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    return _excused((yield), item.path, call)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    return _excused(report, collector.path, report.call)
