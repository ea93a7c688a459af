# The fit is good: on held-out data, it misses the angles by 8.26 mrad after 0.25 s, 0.5% of their
# motion.
# The motion fixes only the ten terms. The masses, lengths and centres of mass in the pendulum's
# file are one choice that has those terms, not measurements.
# inertia1 = 0.221801 +- 0.00045
# inertia2 = 0.0566145 +- 0.00012
# coupling = 0.082647 +- 0.00017
# weight1 = 4.86161 +- 0.0098
# weight2 = 1.62139 +- 0.0034
# damping1 = 0 +- 0.00048
# damping2 = 0 +- 8.9e-05
# armature2 = 0 +- 1.5e-05
# friction1 = 0 +- 0.0026
# friction2 = 0 +- 0.001
mass: [0.661517619, 0.64334714]
length: [0.500045905, 0.51380927]
com: [0.262841239, 0.256904635]
inertia: [0.0152337622, 0.0141536352]
damping: [0.0, 0.0]
friction: [0.0, 0.0]
gravity: 9.81
armature: [0.0, 0.0]
