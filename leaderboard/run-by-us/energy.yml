format_version: 2
name: energy
division: model
description: Energy shaping, with an LQR at the top.
link: ""
score: 15.14
conditions: {env: WeakDoublePendulum-v0, suite: ladder, backend: mujoco, start: hanging, episodes: 20}
versions: {nnm-gym: 0.6.0, gymnasium: 1.4.0, mujoco: 4.2.0, numpy: 2.4.6, numba: 0.68.1}
rungs:
  4:
    mean_return: 853.48
    swing_up_times:
    - [2.9, 2.88, 3.32, 3.34, 3.28, 2.98, 3.3, 3.0, 3.42, 2.96, 2.94, 3.8, 3.36, 2.94, 3.04, 2.92, 2.94, 2.98, 3.34, 3.0]
  2:
    mean_return: 803.97
    swing_up_times:
    - [4.4, 3.08, 4.64, 4.88, 3.8, 4.04, 4.2, 3.82, 3.92, 4.68, 2.88, 5.28, 3.94, 4.18, 3.34, 4.32, 5.5, 4.34, 3.66, 5.14]
  1:
    mean_return: 715.25
    swing_up_times:
    - [4.62, 8.26, 5.34, 5.66, 4.86, 6.16, 6.7, 4.8, 4.82, 5.2, 5.88, 5.24, 7.76, 5.0, 5.44, 8.56, 4.84, 6.08, 10.7, 5.5]
  0.5:
    mean_return: 549.3
    swing_up_times:
    - [9.96, 10.32, 8.68, 9.14, 9.14, 11.18, 7.92, 8.76, 15.9, 8.14, 8.3, 8.54, 9.4, 8.78, 7.92, 13.44, 8.56, 9.58, 9.6, 8.02]
  0.2:
    mean_return: 619.85
    swing_up_times:
    - [15.88, 34.24, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, 16.3, 20.56, 24.4, fails, 18.36, fails, 42.94, 43.82]
  0.1:
    mean_return: 724.79
    swing_up_times:
    - [fails, fails, fails, fails, fails, 63.16, fails, 54.98, fails, fails, 62.36, fails, 82.92, fails, fails, fails, fails, fails, fails, fails]
  0.05:
    mean_return: 1318.03
    swing_up_times:
    - [fails, fails, fails, fails, fails, 73.56, fails, fails, fails, fails, fails, fails, 110.96, fails, fails, fails, fails, fails, fails, fails]
  0.02:
    mean_return: 2069.14
    swing_up_times:
    - [fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails, fails]
