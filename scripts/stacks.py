"""Install the package without extras on another stack, and run a quick part of the tests there.

    python scripts/stacks.py oldest|newest

"oldest" is the oldest Python that we support with each dependency at its lower bound. "newest" is
the newest Python on this machine with the newest of everything. It needs uv. The package is built
as a user gets it: from a copy of the source in which symlinks are text files, by way of its sdist.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
UV = [sys.executable, "-m", "uv", "--no-python-downloads"]
QUICK_TESTS = (
    "test_stack.py",
    "support",
    "plots",
    "physics/test_dynamics.py",
    "physics/test_parameters.py",
    "envs/test_single.py",
    "envs/test_vector.py",
    "envs/test_wrappers.py",
    "cli/test_commands.py::test_each_help_has_an_example",
    "cli/test_commands.py::test_bad_input_gets_one_line_and_exit_code_2",
)
ON_LINUX = ("envs/test_rendering.py",)  # elsewhere a server has no OpenGL


def run(*command: object, cwd: Path | None = None) -> str:
    words = [str(word) for word in command]
    return subprocess.run(words, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def find_python(stack: str) -> str:
    """Among those on the path, and those of pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    os.environ["PATH"] += "".join(f"{os.pathsep}{each}" for each in pyenv.glob("3.*/bin"))
    listed = json.loads(run(*UV, "python", "list", "--only-installed", "--output-format", "json"))
    found = {tuple(each["version_parts"].values()): each["path"] for each in listed}
    supported = sorted(version for version in found if version >= (3, 11))
    return found[supported[-1 if stack == "newest" else 0]]


def download(folder: Path) -> None:
    """Copy the source as its zip would have it."""
    for name in ("nnm_gym", "controllers", "assets", "tests"):
        ignore = shutil.ignore_patterns("__pycache__", "controllers", "assets")
        shutil.copytree(ROOT / name, folder / name, ignore=ignore)
    for name in ("controllers", "assets"):
        (folder / "nnm_gym" / name).write_text(f"../{name}")
    for name in ("pyproject.toml", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)


def install(stack: str, scratch: Path) -> Path:
    """Gives the Python of a new venv."""
    source, venv = scratch / "source", scratch / "venv"
    download(source)
    run(*UV, "build", "--quiet", "--out-dir", scratch, source)  # the wheel is made of the sdist
    (sdist,), (wheel,) = scratch.glob("*.tar.gz"), scratch.glob("*.whl")
    with tarfile.open(sdist) as archive:
        if any("/tests/" in name for name in archive.getnames()):
            raise SystemExit("the sdist holds tests, which cannot run without the repository")

    run(*UV, "venv", "--quiet", "--python", find_python(stack), venv)
    python = venv / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    pip = [*UV, "pip", "install", "--quiet", "--python", python]
    resolution = "lowest-direct" if stack == "oldest" else "highest"
    run(*pip, "--resolution", resolution, "--requirements", source / "pyproject.toml", wheel)
    run(*pip, "pytest", "hypothesis")
    print(run(python, "--version"), *run(*UV, "pip", "freeze", "--python", python).split())

    (installed,) = venv.glob("**/nnm_gym/assets")
    if missing := {x.name for x in ROOT.glob("assets/*.*")} - {x.name for x in installed.iterdir()}:
        raise SystemExit(f"the wheel lacks {sorted(missing)}")
    return python


def main(stack: str) -> int:
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        python = install(stack, scratch)
        # Users' projects often have a package of this name. It must not be taken for ours.
        (scratch / "controllers").mkdir()
        (scratch / "controllers" / "__init__.py").write_text("raise SystemExit('not ours')")
        tests = [f"{ROOT}/tests/{x}" for x in QUICK_TESTS + ON_LINUX * (sys.platform == "linux")]
        command = [str(python), "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests]
        return subprocess.run(command, cwd=scratch, check=False).returncode


if __name__ == "__main__":
    if sys.argv[1:] not in (["oldest"], ["newest"]):
        raise SystemExit(__doc__)
    raise SystemExit(main(sys.argv[1]))
