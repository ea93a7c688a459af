import numpy as np
import pytest
from helpers import make
from scipy.stats import binomtest

from nnm_gym.benchmark.episode import measure, run_episode
from nnm_gym.benchmark.statistics import bootstrap_median, wilson


@pytest.mark.parametrize(("successes", "trials"), [(0, 5), (7, 10), (20, 20)])
def test_wilson(successes, trials):
    expected = binomtest(successes, trials).proportion_ci(method="wilson")
    assert wilson(successes / trials, trials)[1:] == pytest.approx(tuple(expected))


def test_failures_count_in_the_median():
    assert bootstrap_median(np.array([[1, 1, 2, 3, np.inf, np.inf, np.inf]])) == (3, 1, np.inf)
    assert bootstrap_median(np.array([[1, np.inf, np.inf]])).value == np.inf
    assert bootstrap_median(np.full((2, 6), 4.0)) == (4, 4, 4)
    assert np.isnan(bootstrap_median(np.ones((1, 5)))[1:]).all()


def test_training_seeds_that_differ_widen_the_interval():
    assert bootstrap_median(np.repeat([[1.0], [2.0], [3.0]], 100, axis=1)) == (2, 1, 3)


def test_the_costs_of_a_constant_torque():
    class Constant:
        def predict(self, *arguments):
            return np.array([1.0, 0.0]), None

    episode = run_episode(make(time_limit=0.4, reset_noise_scale=0), Constant(), 0)
    metrics = measure(episode)
    assert metrics["work"] == pytest.approx(episode.info["energy"], rel=0.02)
    assert metrics["effort"] == pytest.approx(0.5**2 * 0.4)
    assert metrics["roughness"] == pytest.approx(1 / 40)
    assert metrics["settle_time"] == np.inf
