import ast
import graphlib

import pytest
from helpers import ROOT, source_folder

PACKAGE = ROOT / "nnm_gym"
# A folder may import from its own layer only itself, and otherwise from the layers before it.
LAYERS = [
    ["support", "assets"],
    ["physics"],
    ["envs", "modes"],
    ["planning", "estimation"],
    ["controllers"],
    ["agents"],
    ["curves"],
    ["training", "plots"],
    ["benchmark"],
    ["recording", "hardware", "identification"],
    ["cli"],
]
RANKS = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
FILES = {
    (folder, *path.relative_to(source_folder(folder)).with_suffix("").parts): path
    for folder in RANKS
    for path in source_folder(folder).rglob("*.py")
}


def imported_by(path):
    """The files of the package that a file imports from, at its top or in a function."""
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{each.name}" for each in node.names]
        elif isinstance(node, ast.Import):
            names += [each.name for each in node.names]
    for package, *parts in (name.split(".") for name in names):
        choices = [(*parts, "__init__"), (*parts,), (*parts[:-1], "__init__"), (*parts[:-1],)]
        if package == "nnm_gym":
            yield from [each for each in choices if each in FILES][:1]


GRAPH = {parts: set(imported_by(path)) for parts, path in FILES.items()}
# The loop's public names are in `controllers`, which imports them only when they are asked for.
GRAPH["controllers", "__init__"] -= {("hardware", "bench"), ("hardware", "loop")}


def test_folders_import_only_from_earlier_layers():
    edges = {(a[0], b[0]) for a, targets in GRAPH.items() for b in targets if a[0] != b[0]}
    assert ("benchmark", "controllers") in edges
    assert not {(a, b) for a, b in edges if RANKS[b] >= RANKS[a]}


@pytest.mark.parametrize("depth", [2, 3], ids=["subfolders", "files"])
def test_no_imports_run_in_a_circle(depth):
    graph = {}
    for parts, targets in GRAPH.items():
        graph.setdefault(parts[:depth], set()).update(
            {x[:depth] for x in targets} - {parts[:depth]}
        )
    assert sum(map(len, graph.values())) > 300
    graphlib.TopologicalSorter(graph).prepare()


def test_the_top_of_the_package_holds_only_its_public_modules():
    files = {path.stem for path in PACKAGE.glob("*.py")}
    assert files == {"__init__", "__main__", "functional", "wrappers"}
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders | {"controllers", "assets"} == RANKS.keys()
