"""What sensors and drives do to a signal, as plain arithmetic for NumPy, Numba and JAX."""

from nnm_gym.physics.dynamics import Real


def noisy(value: Real, spread: Real, draw: Real) -> Real:
    """With Gaussian noise of this standard deviation, from a standard normal `draw`."""
    return value + draw * spread


def quantised(angle: Real, step: float) -> Real:
    """The nearest multiple of `step`, which is positive."""
    return step * ((angle / step + 0.5) // 1)


def differenced(reading: Real, last_reading: Real, dt: float) -> Real:
    """The speed that two readings of an angle give. It lags by half of `dt`."""
    return (reading - last_reading) / dt


def blended(older: Real, newer: Real, share: float) -> Real:
    """The mean torque of a step in which the older one lasts for this share of the time."""
    return share * older + (1 - share) * newer
