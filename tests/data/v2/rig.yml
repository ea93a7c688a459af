# The sensors and drives that go with new.yml.
# The last four keys are for a control loop. The first angle is zero with its link upright. The
# second is relative to the first link, counts the opposite way to the first, and is zero with the
# elbow straight.
angle_step: 0.0
angle_noise: 0.000108
speed_noise: 0.0
speeds: differenced
delay: 0.004
torque_noise: 0.00351
zero: [3.14159, 0.0]
direction: [1.0, -1.0]
second_angle: relative
torque_direction: [1.0, -1.0]
