import pytest

from nnm_gym import benchmark

STRONG = ["nnm-mode1", "nnm-mode2", "nnm-lp", "min-time", "fvi"]
WEAKEST = {"ppo": 0.05, "sac": 0.2, "ppo-curriculum": 0.2, "ppo-no-aids": 0.2, "sac-no-aids": 0.5}
WEAKEST |= {"ppo-sparse": 0.5}


@pytest.mark.parametrize(("name", "limit"), [*((x, 0.5) for x in STRONG), *WEAKEST.items()])
def test_a_published_cell_comes_out_again(name, limit):
    """On the other back end, where chaos makes single episodes differ."""
    options = {"controllers": [name], "torque_limits": [limit], "start": "hanging", "workers": 1}
    (published,) = benchmark.run("standard", published=True, **options).cells
    (fresh,) = benchmark.run("standard", backend="numba", **options).cells
    assert published.published and fresh.episodes == published.episodes
    assert fresh.success.value == pytest.approx(published.success.value, abs=0.08)
    assert fresh.swing_up_time.value == pytest.approx(published.swing_up_time.value, rel=0.06)
