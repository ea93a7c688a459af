format_version: 2
name: sac
division: model
description: SAC with features, starts and critics that use the model. The best of three seeds.
link: ""
score: 41.28
conditions: {env: WeakDoublePendulum-v0, suite: ladder, backend: mujoco, start: hanging, episodes: 20}
versions: {nnm-gym: 0.6.0, gymnasium: 1.4.0, mujoco: 4.2.0, numpy: 2.4.6, numba: 0.68.1}
rungs:
  4:
    env_steps: 2041344
    mean_return: 950.41
    swing_up_times:
    - [1.04, 1.04, 1.04, 1.04, 1.06, 1.06, 1.06, 1.06, 1.06, 1.06, 1.06, 1.04, 1.06, 1.08, 1.06, 1.04, 1.04, 1.06, 1.08, 1.06]
  2:
    env_steps: 1320960
    mean_return: 926.47
    swing_up_times:
    - [1.7, 1.7, 1.74, 1.46, 1.48, 1.46, 1.62, 1.52, 1.66, 1.7, 1.5, 1.72, 1.58, 1.46, 1.7, 1.46, 1.68, 1.72, 1.56, 1.52]
  1:
    env_steps: 1320960
    mean_return: 893.47
    swing_up_times:
    - [2.86, 2.28, 2.36, 2.14, 2.2, 2.18, 2.32, 2.26, 2.2, 2.32, 2.2, 2.4, 2.26, 2.2, 2.26, 2.18, 2.38, 2.16, 2.22, 2.18]
  0.5:
    env_steps: 2250240
    mean_return: 815.92
    swing_up_times:
    - [3.9, 3.9, 3.9, 3.92, 3.92, 3.9, 3.9, 3.9, 3.9, 3.9, 3.92, 3.92, 3.88, 3.92, 3.9, 3.9, 3.9, 3.9, 3.88, 3.88]
  0.2:
    env_steps: 12796416
    mean_return: 1999.75
    swing_up_times:
    - [18.64, 10.58, 11.64, 10.58, 7.18, 8.86, 8.98, 15.46, 8.76, 9.12, 9.2, 12.5, 9.08, 7.06, 14.68, 8.82, 9.26, 9.2, 15.5, 8.94]
