"""State estimation from a rig's measurements: a Kalman filter, and env wrappers that apply it."""
