"""Killed jobs, process pools, threads and configuration libraries."""

import os
import time
from collections import UserDict, UserList
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import python

from nnm_gym import benchmark
from nnm_gym.support.parallel import open_pool

TINY = {"controllers": [], "torque_limits": [0.5], "seeds": 2, "time_limit": 0.5, "workers": 1}
on_posix = pytest.mark.skipif(os.name != "posix", reason="it needs fork or fcntl")


def push(observation):
    return np.ones_like(observation[..., :2])


def returns(agent, **options):
    results = benchmark.run(agents={"mine": agent}, **TINY | options)
    return [each["return"] for each in results.episodes()]


@on_posix
def test_a_worker_of_a_pool_can_run_the_benchmark():
    program = """
import multiprocessing
from nnm_gym import benchmark
from nnm_gym.support.parallel import open_pool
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


def test_a_configurations_own_lists_and_dicts_serve_as_plain_ones():
    pendulum = {"friction": [0.01, 0.02]}
    plain = returns([push, lambda x: -push(x)], pendulum=pendulum)
    own = {"torque_limits": UserList([UserList([0.5, 0.5])]), "pendulum": UserDict(pendulum)}
    assert returns(UserList([push, lambda x: -push(x)]), **own) == plain


def test_each_run_has_new_workers_which_see_a_module_as_it_is_now(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    for gain in (1, 22):
        Path("gains.py").write_text(f"GAIN = {gain}")
        with open_pool(2) as pool:
            assert dict(pool.run(lambda name: __import__(name).GAIN, ["gains"])) == {"gains": gain}
