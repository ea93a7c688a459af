import ast

import pytest
from helpers import ROOT

# A folder may import from its own layer only itself, and otherwise from the layers before it.
LAYERS = [
    ["physics"],
    ["envs", "modes", "planning"],
    ["controllers"],
    ["training", "plots"],
    ["benchmark"],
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
    paths = (ROOT / "nnm_gym" / folder).glob("*.py")
    names = [name for path in paths for name in imported_by(path) if name[0] == "nnm_gym"]
    others = {name[1] for name in names if name[1:]} & RANKS.keys() - {folder}
    assert names
    assert not {other for other in others if RANKS[other] >= RANKS[folder]}
