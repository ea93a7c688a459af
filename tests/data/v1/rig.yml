# The sensors and drives that go with pendulum.yml.
angle_step: 0.0
angle_noise: 0.000108
speed_noise: 0.0
speeds: differenced
delay: 0.004
torque_noise: 0.00352
