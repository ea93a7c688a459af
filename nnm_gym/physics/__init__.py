"""The pendulum, its closed-form dynamics, their integrators and the MuJoCo model."""
