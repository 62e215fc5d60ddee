"""No module reaches for another's private names, and imports between folders go one way."""

import ast
import graphlib
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "botorch_regime"
BOTORCHS = {"_log", "_original_train_inputs"}  # which its subclasses are meant to set


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_own(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def defined(tree):
    """The private names that a module gives to its functions, classes and objects."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] if is_own(node.value) else []


def reached(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node.value):
            yield node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)


def trespasses(sources):
    trees = {name: ast.parse(source) for name, source in sources.items()}
    own = {name: set(filter(is_private, defined(tree))) for name, tree in trees.items()}
    ours = set().union(*own.values()) - BOTORCHS
    found = {name: set(reached(tree)) & ours - own[name] for name, tree in trees.items()}
    return {name: names for name, names in found.items() if names}


def test_a_trespass_is_noticed():
    sources = {"a": "class A:\n def f(self): self._x = 1", "b": "print(a._x, torch._version)"}
    assert trespasses(sources) == {"b": {"_x"}}


def test_no_module_uses_anothers_private_names():
    sources = {str(file): file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py")}
    assert trespasses(sources) == {}


def test_imports_between_folders_have_no_cycle():
    """Also between a folder and the one that holds it, apart from the names that it exports."""
    imported = {}
    for file in PACKAGE.rglob("*.py"):
        nodes = [] if file.name == "__init__.py" else ast.walk(ast.parse(file.read_bytes()))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        paths = [PACKAGE.parent.joinpath(*module.split(".")) for module in modules]
        folders = {
            path if path.is_dir() else path.parent for path in paths if PACKAGE in path.parents
        }
        # A folder's own modules may lie on both sides of its subfolders; import-linter orders them.
        others = {folder for folder in folders if not folder.is_relative_to(file.parent)}
        if file.parent != PACKAGE:
            imported.setdefault(file.parent, set()).update(others - {PACKAGE})
    order = list(graphlib.TopologicalSorter(imported).static_order())
    assert order.index(PACKAGE / "data") < order.index(PACKAGE / "online")
