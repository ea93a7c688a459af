"""Run the commands and the code of the manual as they are written, but on a small budget.

What one block of a page defines or writes, the next can use.
"""

import re
import runpy
import shlex
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

from helpers import ROOT

from nnm_gym.cli import main

# What is added to a command. Where a flag is there already, the later one counts.
BUDGETS = {
    "benchmark": "--seeds 1 --workers 1",
    "collect": "--episodes 2 --time-limit 2",
    "plan": "--tries 1 --workers 1",
    "run": "--time-limit 1",
    "train": "--steps 1000 --workers 1",
}
EXAMPLE_BUDGETS = {
    "clone_from_dataset.py": "20",
    "mode_map.py": "1",
    "randomised_training.py": "1000",
    "torque_curriculum.py": "100000",
    "train_model_free.py": "1000",
}
CODE_BUDGETS = {
    "STEPS, SEED = 1_000_000": "STEPS, SEED = 1",
    "in (4, 2):": "in (4,):",
    ', 2: "runs/2/*/model.zip"': "",
    'PPO("MlpPolicy", env, ': 'PPO("MlpPolicy", env, n_steps=8, ',
}


def commands_in(text):
    lines = text.replace("\\\n", "").splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def run_command(words, needs_score=False):
    print("$", *words, flush=True)
    program, *arguments = words
    ours = partial(run_ours, needs_score=needs_score)
    {"nnm-gym": ours, "python": run_python, "make": dry_make, "pip": dry_pip}[program](arguments)


def run_ours(arguments, needs_score):
    command = arguments[2 if arguments[0] == "--import" else 0]
    budget = BUDGETS.get(command, "")
    if command == "benchmark" and needs_score:
        budget = "--workers 1"  # a score needs all of its episodes
    if command == "benchmark" and "--published" not in arguments:
        budget += " --time-limit 0.2" + " -c nnm-mode2,ppo" * ("-c" not in arguments)
    if command == "run" and "--csv" in arguments:
        budget = "--time-limit 8"  # enough of a log to fit a pendulum to
    assert main(arguments + budget.split()) == 0


def run_python(arguments):
    if arguments[:2] == ["-m", "rl_zoo3.train"]:
        small = "-n 64 --eval-freq -1 --hyperparams n_envs:2 n_steps:32 batch_size:64"
        sys.argv = arguments[1:] + small.split()
        runpy.run_module(arguments[1], run_name="__main__")
        return
    required = [word for word in arguments if not word.startswith("[")]
    sys.argv = required + EXAMPLE_BUDGETS.get(Path(arguments[0]).name, "").split()
    runpy.run_path(arguments[0], run_name="__main__")


def dry_make(arguments):
    """A test cannot install or run the tests. It can see that the target is there."""
    subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)


def dry_pip(arguments):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = re.findall(r"\w+", "".join(word for word in arguments if word.startswith(".")))
    assert arguments[0] == "install" and set(extras) <= project["optional-dependencies"].keys()


def run_page(text):
    names = {"__name__": "__main__"}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            for written, small in CODE_BUDGETS.items():
                code = code.replace(written, small)
            exec(code, names)
        for words in commands_in(code) if language == "sh" else ():
            run_command(words, needs_score="nnm-gym enter results" in text)


def commands_of_example(path):
    lines = re.findall(
        r"^ *((?:nnm-gym|python|pip) .*)", path.read_text("utf-8").split('"""')[1], re.M
    )
    return commands_in("\n".join(lines))


def run_file(path):
    """Run a page, or the commands in an example's docstring."""
    if path.suffix == ".md":
        run_page(path.read_text("utf-8"))
    else:
        for words in commands_of_example(path):
            run_command(words)
