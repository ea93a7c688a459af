import numpy as np
import pytest
from helpers import make
from scipy.stats import binomtest

from nnm_gym.agents.episodes import run_episode
from nnm_gym.benchmark.statistics import median_time, success_rate

TRIALS = 600


@pytest.mark.parametrize(("successes", "trials"), [(0, 5), (7, 10), (20, 20)])
def test_a_rate_has_the_interval_of_clopper_and_pearson(successes, trials):
    expected = binomtest(successes, trials).proportion_ci()
    assert success_rate(np.arange(trials)[None] < successes)[1:] == pytest.approx(tuple(expected))


@pytest.mark.parametrize(("n", "ranks"), [(6, (1, 6)), (9, (2, 8)), (20, (6, 15)), (100, (40, 61))])
def test_a_median_has_the_textbook_order_statistics(n, ranks):
    assert median_time(np.arange(n, 0.0, -1)[None]) == ((n + 1) / 2, *ranks)


def test_failures_count_in_the_median():
    assert median_time(np.array([[1, 1, 2, 3, np.inf, np.inf, np.inf]])) == (3, 1, np.inf)
    assert median_time(np.array([[1, np.inf, np.inf]])).value == np.inf
    assert median_time(np.full((2, 6), 4.0)) == (4, 4, 4)
    assert median_time(np.full((2, 6), np.inf)) == (np.inf, np.inf, np.inf)
    assert np.isnan(median_time(np.ones((1, 5)))[1:]).all()


def simulated(random, shape, scatter, failing):
    """Times (rows, agents, starts). Agents differ in pace and in the odds of failing, and share
    the luck of each start."""
    rows, agents, starts = shape
    skill, luck = (
        scatter * random.normal(size=(rows, agents, 1)),
        random.normal(size=(rows, 1, starts)),
    )
    times = np.exp(skill + 0.2 * luck + 0.2 * random.exponential(size=shape))
    odds = failing / (1 - failing) * np.exp(2 * skill)
    return np.where(random.random(shape) < odds / (1 + odds), np.inf, times)


@pytest.mark.parametrize(
    ("agents", "scatter"), [(1, 0), (2, 0.3), (3, 0), (3, 0.1), (3, 0.5), (5, 0.5)]
)
@pytest.mark.parametrize("failing", [0, 0.04, 0.3])
def test_the_intervals_cover_the_truth(agents, scatter, failing):
    random = np.random.default_rng(0)
    everyone = simulated(random, (400_000, 1, 1), scatter, failing)
    for starts in (6, 11, 20, 40):
        rows = simulated(random, (TRIALS, agents, starts), scatter, failing)
        for truth, estimates in [
            (np.median(everyone), map(median_time, rows)),
            (np.isfinite(everyone).mean(), map(success_rate, np.isfinite(rows))),
        ]:
            assert np.mean([low <= truth <= high for _, low, high in estimates]) >= 0.93, starts


def test_the_costs_of_a_constant_torque():
    class Constant:
        def predict(self, *arguments):
            return np.array([1.0, 0.0]), None

    episode = run_episode(make(time_limit=0.4, reset_noise_scale=0), Constant(), 0)
    metrics = episode.metrics
    assert metrics["work"] == pytest.approx(episode.info["energy"], rel=0.02)
    assert metrics["effort"] == pytest.approx(0.5**2 * 0.4)
    assert metrics["roughness"] == pytest.approx(1 / 40)
    assert metrics["settle_time"] == np.inf
