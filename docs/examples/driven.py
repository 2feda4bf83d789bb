"""A ramp drags a well along, and noise tips the state out of it."""

import torch

import torchinstanton as ti


def ramp(t, x):
    shift = 1.5 * (1 + torch.tanh(1.5 * t[:, None]))
    return (x + shift) ** 2 - 1


model = ti.Model(ramp, time_dependent=True)
result = ti.solve(model, [-1], ti.Point([-2]), duration=40, end_time=20)
print(result)  # 0.027035, where a well at rest costs 8/3
result.plot().savefig("wider-tipping.png", dpi=80)
