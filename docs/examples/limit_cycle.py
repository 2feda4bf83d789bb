"""The cheapest way from a limit cycle to a point outside it."""

import torch

import torchinstanton as ti


def circling(s):
    return (1 - (s**2).sum(1, keepdim=True)) * s + torch.stack([-s[:, 1], s[:, 0]], 1)


model = ti.Model(circling)
cycle = ti.limit_cycle(model, [1, 0])
result = ti.solve(model, cycle, ti.Point([1.3, 0]))
print(cycle.period, result)  # 2π, 0.23805
result.plot(model).savefig("wider-outward.png", dpi=80)
