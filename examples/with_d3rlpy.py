"""Train d3rlpy's TD3+BC on a Minari dataset of `nnm-gym collect`, and score it.

pip install ".[data]" d3rlpy
nnm-gym collect ppo --episodes 100 --time-limit 8 --action-noise 0.2 --dataset ppo-v0
python examples/with_d3rlpy.py ppo-v0 [UPDATES]
"""

import sys
from typing import Any

import d3rlpy
import minari
import numpy as np

from nnm_gym import benchmark

dataset = minari.load_dataset(sys.argv[1])
updates = int(sys.argv[2]) if len(sys.argv) > 2 else 20_000
episodes = [
    d3rlpy.dataset.Episode(
        each.observations[:-1].astype(np.float32),
        each.actions,
        each.rewards[:, None].astype(np.float32),
        terminated=False,  # the env only ever truncates
    )
    for each in dataset
]

d3rlpy.seed(1000)
scaler = d3rlpy.preprocessing.StandardObservationScaler()
algorithm = d3rlpy.algos.TD3PlusBCConfig(
    observation_scaler=scaler, actor_learning_rate=1e-3
).create()
algorithm.fit(
    d3rlpy.dataset.create_infinite_replay_buffer(episodes),
    n_steps=updates,
    n_steps_per_epoch=updates,
    logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
)


def act(observation: Any) -> Any:
    return algorithm.predict(observation[None].astype(np.float32))[0]


# The reference scores belong to the dataset's task, so the agent is scored on that one.
task = dict(dataset.env_spec.kwargs)
limits = [task.pop("torque_limit")]
results = benchmark.run(
    controllers=[], agents={"d3rlpy": act}, torque_limits=limits, seeds=6, workers=1, **task
)
print(results)
returns = [results.cells[0].costs["return"], np.mean([each.rewards.sum() for each in dataset])]
learned, recorded = minari.get_normalized_score(dataset, np.array(returns))
print(f"Normalised score: {learned:.3f}, from a dataset of {recorded:.3f}")
