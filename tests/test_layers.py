"""The order of the packages is the one that the manual gives."""

import ast
import re
from pathlib import Path

import msms_jax
from msms_jax.moves.registry import REGISTRY

PACKAGE = Path(msms_jax.__file__).parent
MANUAL = Path(__file__).parents[1] / "docs/contributing/architecture.md"


def nodes_by_file():
    for path in sorted(PACKAGE.rglob("*.py")):
        if not (part := path.relative_to(PACKAGE).parts[0].removesuffix(".py")).startswith("__"):
            yield part, path, list(ast.walk(ast.parse(path.read_text())))


def test_imports_point_only_up_the_manuals_table():
    first_cells = re.findall(r"^\| (`.*?) \| (?:host|traced|both) \|", MANUAL.read_text(), re.M)
    order = re.findall(r"`(\w+)", " ".join(first_cells))
    assert sorted(order) == sorted({part for part, _, _ in nodes_by_file()})
    for part, path, nodes in nodes_by_file():
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("msms_jax"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert set(used) <= set(order[: order.index(part) + 1]), f"{path}:{node.lineno}"


def test_moves_are_named_only_in_their_package_and_in_migrations():
    for part, path, nodes in nodes_by_file():
        if part != "moves" and path.name != "migrations.py" and part != "kernel":
            assert not {node.value for node in nodes if isinstance(node, ast.Constant)} & REGISTRY.keys(), path


def test_no_folder_has_over_24_files():
    for folder in {path.parent for path in PACKAGE.rglob("*.py")}:
        assert sum(path.suffix in (".py", ".h") for path in folder.iterdir()) <= 24, folder
