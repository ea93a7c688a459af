# Two thin rods, in SI units. Each pair is [shoulder link, elbow link].
mass: [1.0, 0.5]
length: [0.6, 0.4]
com: [0.3, 0.2]            # from the link's joint to its centre of mass
inertia: [0.03, 0.00667]   # about the centre of mass

# These four may be left out.
damping: [0.0, 0.0]        # N·m·s/rad
friction: [0.0, 0.0]       # dry, N·m
armature: [0.0, 0.0]       # rotor inertia at each joint, kg·m²
gravity: 9.81
