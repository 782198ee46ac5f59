"""No package reaches into another. The layers and the absence of cycles are import-linter's to check."""

import ast
import re
from collections import defaultdict
from operator import attrgetter
from pathlib import Path

import xinv

ROOT = Path(__file__).parents[2]
NAMED_TUPLE = {"_asdict", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE


def package_of(module):
    parts = module.split(".")
    return ".".join(parts[: 2 if parts[0] == "xinv" else 1])


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def is_own(attribute):
    return isinstance(attribute.value, ast.Name) and attribute.value.id in ("self", "cls")


def used_attributes(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node):
            yield node.attr
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            yield str(getattr(node.args[1], "value", ""))


def trespasses(sources):
    """A subclass may use what it inherits. Any other private attribute must be defined in the package that uses it."""
    trees, owners = {module: ast.parse(text) for module, text in sources.items()}, defaultdict(set)
    for module, tree in trees.items():
        for name in defined_names(tree):
            owners[name].add(package_of(module))
    for module, tree in trees.items():
        package = package_of(module)
        for name in used_attributes(tree):
            if is_private(name) and owners[name] and package not in owners[name]:
                yield module, name
        for node in ast.walk(tree):
            if (
                isinstance(node, ast.ImportFrom)
                and node.module.startswith("xinv")
                and package_of(node.module) != package
            ):
                inner = node.module.removeprefix(package_of(node.module)).split(".")
                yield from (
                    (module, name) for name in [*inner, *(alias.name for alias in node.names)] if is_private(name)
                )


def test_no_package_uses_what_is_private_to_another():
    sources = {
        ".".join(path.relative_to(root).with_suffix("").parts): path.read_text()
        for root, pattern in ((ROOT, "xinv/**/*.py"), (ROOT / "backends", "**/*.py"))
        for path in root.glob(pattern)
    }
    assert len(sources) > 100
    assert sorted(set(trespasses(sources))) == []


def test_each_kind_of_trespass_is_seen():
    sources = {
        "xinv.a.owner": "class A:\n    def _method(self):\n        self._field = 1",
        "xinv.a.neighbour": "a._field",
        "xinv.b.user": "from xinv.a._inner import _name\na._field\ngetattr(a, '_method')",
    }
    assert set(trespasses(sources)) == {("xinv.b.user", name) for name in ("_inner", "_name", "_field", "_method")}


def test_the_command_line_uses_only_public_names():
    """Import-linter sees the imports. This sees what is reached through ``xinv`` itself."""
    used = {
        ast.unparse(node)
        for path in (ROOT / "xinv" / "_cli").glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and re.fullmatch(r"xinv(\.\w+)+", ast.unparse(node))
    }
    assert {"xinv.invert_survey", "xinv.write_report"} <= used
    for name in used:
        owner, _, attribute = name.rpartition(".")
        holder = attrgetter(owner.removeprefix("xinv."))(xinv) if "." in owner else xinv
        assert not is_private(attribute)
        assert attribute in (dir(xinv) if holder is xinv else getattr(holder, "__all__", dir(holder)))
