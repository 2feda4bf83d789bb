"""An epidemic dies out by chance. Infection has the rate 2x(1 − x), and recovery the rate x."""

import torch

import torchinstanton as ti

model = ti.Reactions(lambda x: torch.cat([2 * x * (1 - x), x], 1), [[1], [-1]])
result = ti.solve(model, [0.5], ti.Point([0]))
print(result)  # ln 2 − ½
result.plot().savefig("wider-extinction.png", dpi=80)
