"""Draws the quasipotential of a Maier-Stein well, with its two escapes, as quasipotential.png."""

import torch

import torchinstanton as ti
from torchinstanton.experiments import plot_path, plot_quasipotential
from torchinstanton.models import MaierStein

model, well, saddle = MaierStein(beta=10), [-1, 0], ti.Point([0, 0])
x = torch.linspace(-1.2, 0, 17, dtype=torch.float64)
y = torch.linspace(0, 0.36, 7, dtype=torch.float64)
upper = torch.cartesian_prod(x, y)
values = ti.quasipotential(model, well, upper, tol=1e-3)

# The lower half plane is the mirror image.
mirror = upper.new_tensor([1, -1])
ax = plot_quasipotential(torch.cat([upper, mirror * upper]), values.repeat(2))
escape = ti.solve(model, well, saddle)
plot_path(escape, ax=ax)
plot_path(ti.solve(model, well, saddle, guess=mirror * escape.x), ax=ax)
ax.figure.set_size_inches(6, 3.8)
ax.figure.savefig("quasipotential.png")
