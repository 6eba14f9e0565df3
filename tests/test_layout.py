"""Each layer imports only from those before it, and only the design layer knows patsy."""

import ast
from pathlib import Path

import fortproxy

ROOT = Path(fortproxy.__file__).parent
SHARED = {"_typing", "_exceptions", "_files", "_parallel", "_threads", "_version"}
LAYERS = ["_linalg", "_design", "projections", "_equations", "_inference", "_results", "_models"]
LAYERS += ["datasets", "simulation", "__init__"]


def imports():
    for path in ROOT.rglob("*.py"):
        layer = path.relative_to(ROOT).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((layer, f"{prefix}{alias.name}".split(".")) for alias in node.names)


def test_imports_run_one_way():
    def rank(name):
        return -1 if name in SHARED else LAYERS.index(name)

    inner = {(layer, module[1]) for layer, module in imports() if module[0] == "fortproxy"}
    assert len(inner) > 20
    assert [pair for pair in inner if rank(pair[1]) > rank(pair[0])] == []


def test_only_design_imports_patsy():
    assert {layer for layer, module in imports() if module[0] == "patsy"} == {"_design"}


def test_no_other_folder_names_a_concrete_projection():
    """Messages may suggest one to the user; code may not import one or switch on it."""
    concrete = set(fortproxy.projections.__all__)
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("projections/**/*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and "projections" in node.module:
                assert concrete.isdisjoint(alias.name for alias in node.names), path
            if isinstance(node, ast.Attribute) and "projections" in ast.unparse(node.value):
                assert node.attr not in concrete, path
