"""The most likely way to a steep front in randomly forced Burgers turbulence."""

import torch

import torchinstanton as ti
from torchinstanton.models import Burgers

model = Burgers(points=512)
rest = torch.zeros(512, dtype=torch.float64)
result = ti.solve(model, rest, ti.Event(model.gradient(), -10))
print(result)
result.plot(model).savefig("burgers-shock.png", dpi=80)
