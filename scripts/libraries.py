"""Install the package together with each of some RL libraries, train an agent of each for a few
steps and score it, and write down the versions that were used.

    python scripts/libraries.py

Each gets a new venv and one `pip install`, with no constraints but for the pinned PyTorch.
"""

import json
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from pages import ROOT, write_csv

# For each library: what to install beside the package, its extras, and the example's arguments.
LIBRARIES = {
    "d3rlpy": (["d3rlpy>=2.8.1"], "[data]", ["tiny-v0", "50"]),
    "rejax": (["gymnax", "rejax"], "", ["16384"]),
    "onnx": (["onnxruntime", "onnxscript", "torch"], "", []),
    "sbx": (["sbx-rl"], "[rl]", ["1024"]),
    "skrl": (["skrl", "torch"], "", ["2048"]),
    "torchrl": (["torchrl"], "", ["200"]),
    "rliable": (["rliable", "arch<8", "pandas<3"], "", []),
    "tianshou": (["tianshou>=2"], "", ["200"]),
}
COLLECT = "-m nnm_gym collect random --episodes 2 --time-limit 1 --dataset tiny-v0"
ALSO_NEEDED = ("torch", "onnxscript", "arch<8", "pandas<3")
SHOWN = ("gymnasium", "numpy")


def attempt(library: str, folder: Path) -> list[object]:
    """The library's row. Whatever fails ends the script."""
    packages, extras, arguments = LIBRARIES[library]
    venv.create(folder / "venv")
    python = str(folder / "venv" / "bin" / "python")
    pip = [sys.executable, "-m", "pip", "--python", python]

    def run(*command: str) -> bytes:
        datasets = f"MINARI_DATASETS_PATH={folder}"
        return subprocess.check_output(["env", datasets, *command], cwd=folder)

    pins = (ROOT / "constraints.txt").read_text().splitlines()
    (folder / "torch.txt").write_text(next(pin for pin in pins if pin.startswith("torch==")))
    run(*pip, "install", "-q", "--no-compile", "-c", "torch.txt", f"{ROOT}{extras}", *packages)
    if extras == "[data]":
        run(python, *COLLECT.split())
    printed = run(python, f"{ROOT}/examples/with_{library}.py", *arguments).decode()
    expected = "interquartile mean" if library == "rliable" else "Swing-up from hanging"
    if expected not in printed or "by an error" in printed:
        raise SystemExit(f"the agent of {library} was not scored:\n{printed}")

    listed = json.loads(run(*pip, "list", "--format=json"))
    versions = {each["name"].lower(): each["version"] for each in listed}
    names = [each.partition(">")[0] for each in packages if each not in ALSO_NEEDED]
    tried = ", ".join(f"{name} {versions[name]}" for name in names)
    return [tried, *(versions[name] for name in SHOWN), f"with_{library}.py"]


if __name__ == "__main__":
    rows = []
    for name in LIBRARIES:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(attempt(name, Path(scratch)))
    header = ["library", "Gymnasium", "NumPy", "example"]
    write_csv("libraries", header, rows)
