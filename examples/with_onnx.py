"""Score a policy that was exported to ONNX. An untrained network stands in for yours.

pip install onnxruntime onnxscript torch
python examples/with_onnx.py
"""

from typing import Any

import numpy as np
import onnxruntime
import torch

from nnm_gym import benchmark

network = torch.nn.Sequential(torch.nn.Linear(6, 2), torch.nn.Tanh()).eval()
torch.onnx.export(network, (torch.zeros(1, 6),), "policy.onnx", external_data=False)


def make(env: Any) -> Any:
    session = onnxruntime.InferenceSession("policy.onnx")
    name = session.get_inputs()[0].name
    # An export often has several outputs. Here the action is the first.
    return lambda observation: session.run(None, {name: observation[None].astype(np.float32)})[0][0]


options: Any = {"torque_limits": [0.5], "seeds": 2, "workers": 1}
print(benchmark.run(controllers=[], agents={"ONNX": benchmark.Factory(make)}, **options))
