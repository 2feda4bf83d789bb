"""An event in a finite time: x + 2y reaches 3 after one unit, in a flow that is no gradient."""

import torch

import torchinstanton as ti


def drift(state):
    x, y = state.unbind(1)
    return torch.stack([-x - x * y, -4 * y + x**2], 1)


model = ti.Model(drift, covariance=[1, 0.25])
event = ti.Event(lambda state: state[:, 0] + 2 * state[:, 1], 3)
result = ti.solve(model, [0, 0], event, duration=1)
print(result)
result.plot(model).savefig("event.png", dpi=80)
