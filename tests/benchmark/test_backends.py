import json
from pathlib import Path

import numpy as np
import pytest

from nnm_gym import benchmark, controllers
from nnm_gym.benchmark import jobs

SMALL = {"torque_limits": [0.5], "seeds": 3, "time_limit": 1, "workers": 1, "controllers": []}
METRICS = ("is_success", "swing_up_time", "settle_time", "work", "effort", "roughness", "return")


def episodes(folder):
    lines = map(json.loads, Path(folder, "episodes.jsonl").read_text().splitlines())
    return {(x["controller"], str(x["condition"]), x["seed"]): x | {"action_us": 0} for x in lines}


def assert_alike(**options):
    for backend in ("mujoco", "numba"):
        benchmark.run(out=backend, backend=backend, **SMALL | options)
    ours, expected = episodes("numba"), episodes("mujoco")
    assert ours.keys() == expected.keys()
    for key, record in expected.items():
        assert ours[key]["error"] == record["error"]
        for name in METRICS:
            value = record[name] and pytest.approx(record[name], rel=1e-4, abs=1e-9)
            assert ours[key][name] == value, (key, name)
        assert bool(ours[key]["trace"]) == bool(record["trace"])
    return ours


def pump(observation):
    return np.tanh(observation[4:] + 0.5)


def test_each_disturbance_gives_each_seed_what_it_does_on_mujoco():
    agents = {"abreast": pump}
    found = assert_alike(
        suite="robustness",
        agents=agents,
        seeds=2,
        torque_limits=[0.5],
        time_limit=0.7,
        start="anywhere",
    )
    assert len({each["work"] for key, each in found.items() if key[0] == "abreast"}) > 35


def test_whole_swing_ups_and_the_random_controller():
    found = assert_alike(controllers=["min-time", "random"], time_limit=6)
    assert [each["is_success"] for key, each in sorted(found.items())] == [True] * 3 + [False] * 3


class Fussy:
    batched = True

    def predict(self, observation):
        if (np.abs(observation[..., 1] - 0.7573) < 0.01).any():  # the start of seed 0
            raise RuntimeError("not here")
        return np.ones((*observation.shape[:-1], 2))


def test_a_failure_in_a_batch_is_of_its_own_episode_only():
    agents = {"batched": Fussy(), "abreast": lambda x: Fussy().predict(x)}
    found = assert_alike(agents=agents, start="anywhere", time_limit=0.04)
    assert [x["error"] for x in found.values()] == [
        "at 0 s: RuntimeError: not here",
        None,
        None,
    ] * 2


def test_there_is_one_predict_for_a_batch_only_where_that_is_sound(monkeypatch):
    class Mixes:
        batched = True

        def predict(self, observation):
            return observation[..., :2] - observation.mean()

    assert_alike(agents={"mixes": Mixes()}, start="anywhere")
    shapes, real = [], controllers.Controller.predict

    def predict(self, observation, *more):
        shapes.append(np.shape(observation))
        return real(self, observation, *more)

    monkeypatch.setattr(controllers.Controller, "predict", predict)
    benchmark.run(backend="numba", **SMALL | {"controllers": ["ppo"]})
    assert shapes == [(3, 6)] * 50


def test_workers_and_resuming_change_nothing(monkeypatch):
    monkeypatch.setitem(jobs.EPISODES_PER_JOB, "batched", 4)
    options = SMALL | {"controllers": ["nnm-mode2", "ppo"], "seeds": 10, "backend": "numba"}
    benchmark.run(out="alone", **options)
    benchmark.run(out="two", **options | {"workers": 2})
    assert episodes("two") == episodes("alone")
    assert len({each["work"] for each in episodes("alone").values()}) == 20
    path = Path("two/episodes.jsonl")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[::3]))
    benchmark.run(out="two", **options)
    assert (episodes("two"), len(path.read_text().splitlines())) == (episodes("alone"), 20)


def test_results_say_their_back_end_and_never_mix_the_two(cli):
    command = "benchmark -c zero --torque-limit 0.5 --time-limit 1 --workers 1 --out out"
    assert "numba back end" in " ".join(cli(command, "--backend", "numba").out.split())
    assert {each["backend"] for each in episodes("out").values()} == {"numba"}
    for name in ("summary.csv", "summary.md", "summary.tex", "report.html"):
        text = Path("out", name).read_text(encoding="utf-8")
        assert "numba" in text and "on MuJoCo" not in text
    assert "from the numba back end, not mujoco" in cli(command, code=2).err
    assert "unknown backend" in cli(command, "--backend", "jax", code=2).err


@pytest.mark.parametrize(
    ("suite", "names", "more"),
    [
        ("quick", None, {"start": "anywhere", "time_limit": 0.4}),
        ("encoder", ["nnm-lp", "mpc", "ppo+estimator", "ppo-history"], {"time_limit": 0.8}),
        ("robustness", ["energy"], {"time_limit": 0.5}),
    ],
)
def test_on_mujoco_a_batch_gives_each_episode_to_the_last_bit(suite, names, more, monkeypatch):
    def run():
        options = {"torque_limits": [0.5], "seeds": 2, "workers": 1, **more}
        episodes = benchmark.run(suite, controllers=names, **options).episodes()
        assert all(0 < each.pop("action_us") < np.inf for each in episodes)
        return episodes

    together = run()
    monkeypatch.setattr("nnm_gym.benchmark.jobs._MUJOCO_EPISODES_PER_JOB", 1)
    assert together == run()
