format_version: 2
name: ppo-stock
division: dense
description: Stable-Baselines3's PPO with its default settings, behind a VecNormalize.
link: ""
score: 8.05
conditions: {env: WeakDoublePendulum-v0, suite: ladder, backend: mujoco, start: hanging, episodes: 20}
versions: {nnm-gym: 0.6.0, gymnasium: 1.4.0, mujoco: 4.2.0, numpy: 2.4.6, numba: 0.68.1}
rungs:
  4:
    env_steps: 1015808
    mean_return: 740.37
    swing_up_times:
    - [1.16, 1.2, 1.28, 1.34, 1.2, 1.18, 1.22, 1.22, 1.24, 1.2, 1.2, 1.28, 1.22, 1.2, 1.22, 1.18, 1.18, 1.2, 1.2, 1.2]
    - [1.08, 1.08, 1.1, 1.12, 1.08, 1.08, 1.08, 1.08, 1.08, 1.08, 1.08, 1.1, 1.08, 1.08, 1.08, 1.08, 1.08, 1.08, 1.08, 1.08]
    - [2.58, 2.58, 2.56, 2.56, 2.58, 2.58, 2.58, 2.58, 2.56, 2.58, 2.58, 2.56, 2.56, 2.58, 2.58, 2.58, 2.58, 2.58, 2.56, 2.58]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
    - [1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14, 1.14]
  2:
    env_steps: 1015808
    mean_return: 472.95
    swing_up_times:
    - [1.72, 1.74, 1.7, 1.68, 1.72, 1.74, 1.72, 1.74, 1.72, 1.72, 1.72, 1.7, 1.74, 1.74, 1.72, 1.74, 1.72, 1.72, 1.72, 1.74]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
    - [2.2, 2.22, 2.34, 2.38, 2.16, 2.16, 2.24, 2.22, 2.28, 2.18, 2.16, 2.36, 2.28, 2.16, 2.2, 2.18, 2.22, 2.18, 2.26, 2.24]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
