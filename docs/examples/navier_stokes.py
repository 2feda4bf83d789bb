"""A strong strain at one point of a two-dimensional flow."""

import torch

import torchinstanton as ti
from torchinstanton.models import NavierStokes2D

model = NavierStokes2D(points=64)
rest = torch.zeros(64, 64, dtype=torch.float64)
result = ti.solve(model, rest, ti.Event(model.strain(), 15))
print(result)
result.plot(model).savefig("navier-stokes.png", dpi=80)
