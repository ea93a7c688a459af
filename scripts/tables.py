"""Write every published table and figure again, from the agents and plans that ship.

    python scripts/tables.py WORK [STEP ...]

It notes each finished step in the folder WORK, so it can be stopped and started again. It takes
hours. Leave the machine idle, as the last step measures speed, and install the peers that speed.py
names.

It leaves out what needs more than this repository: the tables of training runs (agents.py and
search.py), and those of other people's files (identify.py real and cloud, pendulums.py NAME=FILE,
olympics.py and one_motor.py).
"""

import subprocess
import sys
from pathlib import Path

# Each step's script and arguments, where WORK stands for that folder.
STEPS = {
    "results": "results.py WORK/results",
    "replication": "replication.py",
    "departures": "departures.py",
    "model-free": "model_free.py table",
    "estimator": "estimator.py",
    "hardware": "hardware.py",
    "pendulums": "pendulums.py",
    "identify": "identify.py simulated",
    "loop": "loop.py",
    "adaptive": "adaptive.py",
    "precision": "precision.py",
    "libraries": "libraries.py",
    "chains": "chains.py",
    "pictures": "pictures.py",
    "speed": "speed.py",
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or not STEPS.keys() >= set(sys.argv[2:]):
        raise SystemExit(f"{__doc__}\nThe steps are {', '.join(STEPS)}.")
    work = Path(sys.argv[1]).absolute()
    work.mkdir(parents=True, exist_ok=True)
    for step in sys.argv[2:] or STEPS:
        if (finished := work / f"{step}.done").exists():
            continue
        script, *words = STEPS[step].split()
        arguments = [word.replace("WORK", str(work)) for word in words]
        print(f"== {step}", flush=True)
        command = [sys.executable, str(Path(__file__).with_name(script)), *arguments]
        if code := subprocess.run(command).returncode:
            raise SystemExit(code)
        finished.touch()
