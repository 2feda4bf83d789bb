"""A strong compression at one point of a three-dimensional flow.

The solve warns that the grid is not quite fine enough. Twice the points lower the action by 0.02%.
"""

import torch

import torchinstanton as ti
from torchinstanton.models import NavierStokes3D

model = NavierStokes3D(points=32)
rest = torch.zeros(3, 32, 32, 32, dtype=torch.float64)
result = ti.solve(model, rest, ti.Event(model.strain(), -15), duration=1)
print(result)
result.plot(model).savefig("navier-stokes-3d.png", dpi=80)
