"""Train SBX's PPO on the native vector env, save it, and score the file. Nothing here is tuned.

pip install sbx-rl
python examples/with_sbx.py [STEPS]
"""

import sys
from typing import Any

import sbx

from nnm_gym import benchmark
from nnm_gym.training import make_sb3_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
env = make_sb3_env(64, stagger=True)
sbx.PPO("MlpPolicy", env, n_steps=16, batch_size=256, seed=1000).learn(steps).save("sbx.zip")


def make(env: Any) -> Any:
    model = sbx.PPO.load("sbx.zip")
    return lambda observation: model.predict(observation, deterministic=True)[0]


options: Any = {"torque_limits": [0.5], "seeds": 2, "workers": 1}
print(benchmark.run(controllers=[], agents={"SBX": benchmark.Factory(make)}, **options))
