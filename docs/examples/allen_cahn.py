"""The Allen-Cahn field flips from 1 to −1, by way of a droplet."""

import torch

import torchinstanton as ti
from torchinstanton.models import AllenCahn

model = AllenCahn(points=64, length=10)
up = torch.ones(64, dtype=torch.float64)
result = ti.solve(model, up, ti.Point(-up))
print(result)
result.plot(model).savefig("allen-cahn.png", dpi=80)
