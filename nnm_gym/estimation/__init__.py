"""Estimate the state behind a rig: a Kalman filter, and wrappers that put it before an agent."""
