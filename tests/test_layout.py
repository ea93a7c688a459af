import ast
import graphlib

import pytest
from helpers import ROOT

# A folder may import from its own layer only itself, and otherwise from the layers before it.
LAYERS = [
    ["physics"],
    ["envs", "modes", "planning"],
    ["controllers"],
    ["training", "plots"],
    ["benchmark"],
    ["recording"],
    ["cli"],
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}".split(".") for each in node.names)
        elif isinstance(node, ast.Import):
            yield from (each.name.split(".") for each in node.names)


@pytest.mark.parametrize("folder", RANKS)
def test_imports_run_one_way(folder):
    paths = (ROOT / "nnm_gym" / folder).rglob("*.py")
    names = [name for path in paths for name in imported_by(path) if name[0] == "nnm_gym"]
    others = {name[1] for name in names if name[1:]} & RANKS.keys() - {folder}
    assert names
    assert not {other for other in others if RANKS[other] >= RANKS[folder]}


@pytest.mark.parametrize("depth", [3, 4], ids=["folders", "files"])
def test_the_benchmark_has_no_circle_of_imports(depth):
    paths = set((ROOT / "nnm_gym" / "benchmark").rglob("*.py"))
    files = {path.relative_to(ROOT).with_suffix("").parts: path for path in paths}
    graph = {}
    for parts, path in files.items():
        targets = {tuple(name[:k]) for name in imported_by(path) for k in (3, 4)} & files.keys()
        targets |= {(*name[:3], "__init__") for name in imported_by(path)} & files.keys()
        graph.setdefault(parts[:depth], set()).update(
            each[:depth]
            for each in targets
            if each[:depth] != parts[:depth] and each != (*parts[:3], "__init__")
        )
    assert sum(map(len, graph.values())) > 20
    graphlib.TopologicalSorter(graph).prepare()
