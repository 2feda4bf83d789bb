"""A network learns a drift from noisy trajectories. Its escape is compared with the true one."""

import torch
from torch import nn

import torchinstanton as ti
from torchinstanton.experiments import plot_instantons
from torchinstanton.models import MaierStein

torch.manual_seed(0)
true = MaierStein(beta=10)
t, x = ti.simulate(true, [-1, 0], eps=0.3, duration=20, samples=1000, frames=1000)
before, after = x[:-1].flatten(0, 1).float(), x[1:].flatten(0, 1).float()

network = nn.Sequential(nn.Linear(2, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 2))
optimizer = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-2, total_steps=2000)
for _ in range(2000):
    rows = torch.randint(len(before), (2048,))
    # By the trapezoidal rule, Δx/Δt is the mean of the drifts before and after a step.
    target = 2 * (after[rows] - before[rows]) / t[1] - network(after[rows]).detach()
    optimizer.zero_grad()
    nn.functional.mse_loss(network(before[rows]), target).backward()
    optimizer.step()
    schedule.step()

# The network's fixed points are only near the true ones.
model = ti.Model(network)
well, saddle = (ti.fixed_point(model, guess).x for guess in ([-1, 0], [0, 0]))
result = ti.solve(model, well, ti.Point(saddle))
exact = ti.solve(true, [-1, 0], ti.Point([0, 0]), guess=result.x)
print(result, exact, sep="\n")
plot_instantons([result, exact], model).savefig("learned-drift.png", dpi=80)
