format_version: 2
name: sac-stock
division: dense
description: Stable-Baselines3's SAC with its default settings, for 100,000 steps.
link: ""
score: 1.85
conditions: {env: WeakDoublePendulum-v0, suite: ladder, backend: mujoco, start: hanging, episodes: 20}
versions: {nnm-gym: 0.6.0, gymnasium: 1.4.0, mujoco: 4.2.0, numpy: 2.4.6, numba: 0.68.1}
rungs:
  4:
    env_steps: 100000
    mean_return: 274.04
    swing_up_times:
    - [0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92, 0.92]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
