import numpy as np

from nnm_gym import controllers


def test_one_wrong_reading_gives_no_nan():
    loop = controllers.loop("nnm-mode2")
    torques = [loop(angles) for angles in [(0, 0)] * 3 + [(2.6, -0.9)] + [(0, 0)] * 10]
    assert np.isfinite(torques).all()


def test_the_torques_are_clipped_as_the_env_clips_them():
    class Stiff:
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.array([-30 * observation[1], 0.5]), state

    loop = controllers.loop(lambda env: Stiff(), torque_limit=0.5)
    assert loop((0.5, 0.0)).tolist() == [-0.5, 0.25]
