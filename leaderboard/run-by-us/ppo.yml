format_version: 2
name: ppo
division: model
description: PPO with features, starts and critics that use the model. The best of three seeds.
link: ""
score: 61.1
conditions: {env: WeakDoublePendulum-v0, suite: ladder, backend: mujoco, start: hanging, episodes: 20}
versions: {nnm-gym: 0.6.0, gymnasium: 1.4.0, mujoco: 4.2.0, numpy: 2.4.6, numba: 0.68.1}
rungs:
  4:
    env_steps: 4276224
    mean_return: 959.68
    swing_up_times:
    - [0.86, 0.86, 0.84, 0.86, 0.86, 0.86, 0.86, 0.86, 0.86, 0.86, 0.86, 0.84, 0.86, 0.86, 0.86, 0.86, 0.86, 0.88, 0.86, 0.86]
  2:
    env_steps: 1130496
    mean_return: 931.94
    swing_up_times:
    - [1.42, 1.48, 1.46, 1.5, 1.5, 1.5, 1.5, 1.44, 1.5, 1.4, 1.54, 1.4, 1.36, 1.5, 1.38, 1.42, 1.52, 1.48, 1.4, 1.36]
  1:
    env_steps: 4521984
    mean_return: 903.86
    swing_up_times:
    - [2.06, 2.06, 2.06, 2.1, 2.04, 2.04, 2.06, 2.04, 2.06, 2.06, 2.08, 2.04, 2.04, 2.04, 2.06, 2.04, 2.06, 2.06, 2.06, 2.04]
  0.5:
    env_steps: 6782976
    mean_return: 818.89
    swing_up_times:
    - [3.82, 3.8, 3.76, 3.84, 3.84, 3.84, 3.8, 3.82, 3.78, 3.68, 3.68, 5.34, 3.74, 3.84, 3.66, 3.82, 3.82, 3.72, 3.76, 3.78]
  0.2:
    env_steps: 22560768
    mean_return: 2081.38
    swing_up_times:
    - [7.86, 8.36, 10.6, 8.88, 9.5, 8.86, 9.48, 6.6, 8.34, 6.6, 15.34, 7.98, 8.42, 6.56, 8.36, 6.56, 12.02, 10.92, 8.7, 8.64]
  0.1:
    env_steps: 45072384
    mean_return: 4128.95
    swing_up_times:
    - [18.58, 20.34, 15.38, 16.84, 15.32, 20.76, 21.38, 24.62, 19.9, 15.26, 23.62, 20.36, 15.5, 17.36, 15.48, 17.58, 14.74, 16.14, 20.14, 22.6]
  0.05:
    env_steps: 60948480
    mean_return: 8071.56
    swing_up_times:
    - [37.28, 41.1, 32.44, 27.14, 73.64, 36.24, 41.54, 80.32, 28.52, 33.86, 47.5, 34.28, 34.82, 52.12, 46.98, 36.02, 29.7, 29.64, 47.08, 35.74]
