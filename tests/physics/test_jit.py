import os
import subprocess
import sys

CODE = (
    "from nnm_gym import Pendulum; from nnm_gym.physics.integrator import flow; import numpy as np;"
    "flow(Pendulum().coefficients, np.zeros((1, 4)), np.zeros((1, 2)), 0.1, 1)"
)


def test_only_a_first_run_says_that_it_is_compiling(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True}
    runs = [subprocess.run([sys.executable, "-c", CODE], check=True, **options) for _ in range(2)]
    assert [run.stderr.count(b"is compiling") for run in runs] == [1, 0]
