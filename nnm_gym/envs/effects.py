"""What sensors and drives do to a signal, as plain arithmetic for NumPy, Numba and JAX."""

from nnm_gym.physics.dynamics import Real


def noisy(value: Real, spread: Real, draw: Real) -> Real:
    """Add Gaussian noise with standard deviation `spread`, given a standard normal `draw`."""
    return value + draw * spread


def quantised(angle: Real, step: float) -> Real:
    """Round `angle` to the nearest multiple of `step`, which must be positive."""
    return step * ((angle / step + 0.5) // 1)


def differenced(reading: Real, last_reading: Real, dt: float) -> Real:
    """Return the finite-difference speed from two angle readings. It lags by half of `dt`."""
    return (reading - last_reading) / dt


def blended(older: Real, newer: Real, share: float) -> Real:
    """Return the mean torque of a step in which `older` acts for the fraction `share` of it."""
    return share * older + (1 - share) * newer
