"""Shared disks, process pools, threads, configuration libraries and notebooks."""

import os
import site
import subprocess
import sys
import time
import venv
from collections import UserDict, UserList
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import python

from nnm_gym import benchmark

TINY = {"controllers": [], "torque_limits": [0.5], "seeds": 2, "time_limit": 0.5, "workers": 1}
on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs fork or fcntl")


def push(observation):
    return np.ones_like(observation[..., :2])


def returns(agent, **options):
    results = benchmark.run(agents={"mine": agent}, **TINY | options)
    return [each["return"] for each in results.episodes()]


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
def test_compiled_code_that_a_killed_job_left_empty_is_compiled_again(tmp_path, damaged):
    program = "from nnm_gym.physics import dynamics, jit; print(jit.compiled(dynamics.wrap)(7.0))"
    before = python("-c", program, NUMBA_CACHE_DIR=str(tmp_path))
    files = list(tmp_path.rglob(damaged))
    for file in files:
        file.write_bytes(b"")
    assert files and python("-c", program, NUMBA_CACHE_DIR=str(tmp_path)) == before


@on_posix
def test_a_worker_of_a_pool_can_run_the_benchmark():
    program = """
import multiprocessing
from nnm_gym import benchmark
def cells(_):
    return len(benchmark.run(controllers=["zero"], time_limit=0.1, workers=2).cells)
print(*multiprocessing.get_context("fork").Pool(1).map(cells, [0]))
"""
    assert python("-c", program).split() == ["3"]


def test_runs_in_two_threads_do_not_share_their_random_numbers():
    def dither(observation):
        time.sleep(0.001)  # lets the other thread in
        return np.random.normal(size=2)  # noqa: NPY002

    with ThreadPoolExecutor(2) as threads:
        assert list(threads.map(returns, [dither] * 2)) == [returns(dither)] * 2


@on_posix
def test_a_library_outside_the_venv_is_not_taken_for_the_agents_own_code():
    venv.create("bare", symlinks=True)
    program = f"""
import site
for folder in {site.getsitepackages()!r}:
    site.addsitedir(folder)
import numpy as np
from nnm_gym import benchmark
agents = {{"mine": lambda observation: np.tanh(observation[4:])}}
print(*benchmark.run(agents=agents, **{TINY!r}).settings.rows["mine"])
"""
    outside = subprocess.check_output([Path("bare/bin/python"), "-c", program])
    assert outside == subprocess.check_output([sys.executable, "-c", program])


def test_a_configurations_own_lists_and_dicts_serve_as_plain_ones():
    pendulum = {"friction": [0.01, 0.02]}
    plain = returns([push, lambda x: -push(x)], pendulum=pendulum)
    own = {"torque_limits": UserList([UserList([0.5, 0.5])]), "pendulum": UserDict(pendulum)}
    assert returns(UserList([push, lambda x: -push(x)]), **own) == plain


def test_a_notebook_shows_the_tables():
    shown = benchmark.run(agents={"a<b": push}, **TINY)._repr_html_()
    assert "<table" in shown and "a&lt;b" in shown
