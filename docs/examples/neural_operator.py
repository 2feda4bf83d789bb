"""A Fourier neural operator learns Burgers' advection, and predicts a front steeper than its data.

It needs `pip install neuraloperator`, and writes neural-operator.png.
"""

import math

import matplotlib.pyplot as plt
import torch
from neuralop.models import FNO

import torchinstanton as ti
from torchinstanton.models import Burgers

POINTS, VISCOSITY, EPS, STEPS = 64, 0.5, 1.0, 2000
GRADIENTS = [-2.0, -4.0, -6.0]

torch.manual_seed(0)
true = Burgers(POINTS, length=math.tau, viscosity=VISCOSITY)
rest, gradient = torch.zeros(POINTS, dtype=torch.float64), true.gradient()
operator = FNO((32,), 1, 1, hidden_channels=16, n_layers=2, positional_embedding=None)


def drift(u):
    """The viscous term is known. The operator supplies the rest, and conserves the mean."""
    learned = operator(u[:, None].float())[:, 0].double()
    return VISCOSITY * true.grid.derivative(u, 2) + learned - learned.mean(-1, keepdim=True)


# The data are states from noisy runs, with their rates of change.
states = ti.simulate(true, rest, EPS, 10.0, samples=100, frames=20).x[1:].flatten(0, 1)
rates = true(states)

optimizer = torch.optim.Adam(operator.parameters(), 1e-2)
schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=STEPS)
for _ in range(STEPS):
    rows = torch.randint(len(states), (32,))
    loss = (drift(states[rows]) - rates[rows]).square().mean()
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()

learned = ti.Model(drift, true.covariance, grid=true.grid)
seen = gradient(states)
figure, (profiles, actions) = plt.subplots(1, 2, figsize=(8.4, 3.4), layout="constrained")
x = (torch.arange(POINTS) - POINTS // 2) * math.tau / POINTS
table = {}
for name, model, style in ("true", true, "-"), ("learned", learned, "--"):
    results = [ti.solve(model, rest, ti.Event(gradient, value)) for value in GRADIENTS]
    table[name] = [result.action.item() for result in results]
    for index, result in enumerate(results):
        profiles.plot(x, result.x[-1].roll(POINTS // 2), style, color=f"C{index}")
    actions.plot(GRADIENTS, table[name], f"o{style}", color="0.2", fillstyle="none", label=name)

print("gradient  share of the data beyond it  true action  learned action")
for value, exact, found in zip(GRADIENTS, table["true"], table["learned"], strict=True):
    print(f"{value:8g}  {(seen < value).double().mean():27.4f}  {exact:11.4f}  {found:14.4f}")
profiles.set(xlabel="x", ylabel="u at the end")
actions.set(xlabel="gradient at x = 0", ylabel="action")
actions.legend()
figure.savefig("neural-operator.png", dpi=100)
