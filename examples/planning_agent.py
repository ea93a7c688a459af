"""An agent that plans, repeats its actions and has state, from its training to an entry.

    python examples/planning_agent.py
    nnm-gym enter results --row toy --division dense --env-steps 2e4 --description Toy --out toy.yml

It is kept too small to balance, so it scores 0, and only its mean return shows what it has
learned. Put your own model and planner in its place.
"""

from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym import benchmark

REPEATS = 4  # env steps for each action
EPISODES, SEED = 20, 1000  # of training, which keeps off the benchmark's seeds
HORIZON, CANDIDATES = 5, 32
SCALES = np.array([1, 1, 1, 1, 0.1, 0.1, 0.5, 0.5])  # of an observation and an action
PROJECTION = np.random.default_rng(0).normal(size=(8, 64)) * SCALES[:, None]


def features(observations: Any, actions: Any) -> Any:
    angles = np.hstack([observations, actions]) @ PROJECTION
    return np.hstack([observations, actions, np.cos(angles), np.sin(angles)])


def train() -> tuple[Any, int]:
    """Fit the next observation and reward to random play. Every repeat counts as an env step."""
    env, rows, env_steps = gym.make("WeakDoublePendulum-4Nm-v0", backend="numba"), [], 0
    env.action_space.seed(SEED)
    for episode in range(EPISODES):
        (observation, _), truncated = env.reset(seed=SEED + episode), False
        while not truncated:
            before, action = observation, env.action_space.sample()
            for _ in range(REPEATS):
                observation, reward, _, truncated, _ = env.step(action)
                env_steps += 1
            rows.append((before, action, np.append(observation, float(reward))))
    observations, actions, targets = map(np.array, zip(*rows, strict=True))
    return np.linalg.lstsq(features(observations, actions), targets, rcond=None)[0], env_steps


class Planner:
    """The benchmark calls it at every env step, and builds a new one for each episode."""

    def __init__(self, weights: Any) -> None:
        self.weights, self.steps = weights, 0
        self.plan = np.zeros((HORIZON, 2))
        self.random = np.random.default_rng(0)

    def __call__(self, observation: Any) -> Any:
        if self.steps % REPEATS == 0:
            self.plan = self.improved(np.roll(self.plan, -1, axis=0), observation)
        self.steps += 1
        return self.plan[0]

    def improved(self, plan: Any, observation: Any) -> Any:
        """The best of some plans near the last one, by their rewards in the model."""
        plans = (plan + self.random.normal(0, 0.5, (CANDIDATES, HORIZON, 2))).clip(-1, 1)
        observations, returns = np.tile(observation, (CANDIDATES, 1)), np.zeros(CANDIDATES)
        for step in range(HORIZON):
            predicted = features(observations, plans[:, step]) @ self.weights
            observations, returns = predicted[:, :6], returns + predicted[:, 6]
        return plans[returns.argmax()]


weights, env_steps = train()
print(f"Trained for {env_steps} env steps")
agents = {"toy": {4: benchmark.Factory(lambda env: Planner(weights))}}
print(benchmark.run("ladder", controllers=[], agents=agents, out="results", workers=1))
