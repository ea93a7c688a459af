import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import strategies as st

from nnm_gym import ENV_ID, Pendulum

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"

with_autoreset_modes = pytest.mark.skipif(
    not hasattr(gym.vector, "AutoresetMode"), reason="this SyncVectorEnv has only one mode"
)


def source_folder(name):
    """Of a part of the package. A downloaded zip has no symlinks to the two at the top."""
    return ROOT / name if name in ("controllers", "assets") else ROOT / "nnm_gym" / name


def make(**settings):
    return gym.make(ENV_ID, **settings)


def make_vec(num_envs, backend="numba", **settings):
    return gym.make_vec(ENV_ID, num_envs, backend=backend, **settings)


def play(env, policy, seed=0, options=None):
    """One episode on a single or a vector env; gives the last info."""
    observation, info = env.reset(seed=seed, options=options)
    state, truncated = None, False
    while not np.all(truncated):
        action, state = policy.predict(observation, state)
        observation, _, _, truncated, info = env.step(action)
    return info


def python(*arguments, prefix=(), **variables):
    """A fresh interpreter's output. A variable given as None is unset."""
    env = {key: value for key, value in (os.environ | variables).items() if value is not None}
    command = [*prefix, sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_it_acted(printed, row):
    """The row has a mean effort, as only episodes that ran to their end do, and none failed."""
    (details,) = re.findall(rf"^\| {row} \| hanging \|.*", printed, re.MULTILINE)
    assert float(details.split("|")[9]) > 0
    assert "by an error" not in printed


def episodes(folder):
    """The lines of a benchmark's folder, in any order and without the one figure that varies."""
    lines = Path(folder, "episodes.jsonl").read_text().splitlines()
    return sorted(json.dumps(json.loads(line) | {"action_us": 0}) for line in lines)


def lines_in(folder):
    path = Path(folder, "episodes.jsonl")
    return path.read_bytes().count(b"\n") if path.exists() else 0


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def rods(m1, m2, l1, l2):
    return Pendulum((m1, m2), (l1, l2), (l1 / 2, l2 / 2), (m1 * l1**2 / 12, m2 * l2**2 / 12))


def pairs(low, high):
    return st.tuples(st.floats(low, high), st.floats(low, high))


pendulums = st.builds(
    Pendulum,
    mass=pairs(0.3, 3),
    length=pairs(0.3, 1),
    com=pairs(0.2, 0.6),
    inertia=pairs(0.005, 0.1),
    damping=pairs(0, 0.05),
    armature=pairs(0, 0.01),
    gravity=st.floats(1, 15),
)


def states(speed):
    return st.tuples(pairs(-7, 7), pairs(-speed, speed)).map(np.ravel)


LAB = Pendulum(
    (0.5, 0.6),
    (0.2, 0.3),
    (0.15, 0.25),
    (0.004, 0.005),
    (0.003, 0.001),
    (0.04, 0.03),
    9.81,
    (0, 0.002),
)


def record(pendulum, torques, rig, frame_skip=20, state=(0, 0, 0, 0)):
    """A row for each torque: the measured angles, wrapped, that torque, and the measured speeds."""
    env = make(pendulum=pendulum, torque_limit=100, rig=rig, frame_skip=frame_skip, time_limit=999)
    seen = [env.reset(seed=0, options={"state": state})[0]]
    seen = np.array(seen + [env.step(torque / 100)[0] for torque in torques[:-1]])
    return np.hstack([np.arctan2(seen[:, 1:4:2], seen[:, 0:4:2]), torques, seen[:, 4:]])
