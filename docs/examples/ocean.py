"""The collapse of the overturning circulation in Cessi's two-box model."""

import matplotlib.pyplot as plt
import torch

import torchinstanton as ti

YEARS, ALPHA, MU2 = 219, 3200, 6.2
freshwater = torch.tensor(1.1, dtype=torch.float64, requires_grad=True)


def exchange(x, y):
    return 1 + MU2 * (x - y) ** 2


def boxes(state):
    x, y = state.unbind(1)
    q = exchange(x, y)
    return torch.stack([-ALPHA * (x - 1) - q * x, freshwater - q * y], 1)


# Only the flux of fresh water is noisy.
model = ti.Model(boxes, covariance=[0, 1])
strong, weak = (ti.fixed_point(model, [1, y]).x for y in (0.2, 1.1))
result = ti.solve(model, strong, ti.Point(weak))
result.action.backward()
collapse = ti.transition_rate(model, strong, weak)
recovery = ti.transition_rate(model, weak, strong)
print(collapse, recovery, f"dS/dF = {freshwater.grad:.4f}", sep="\n")

# Direct simulation needs no tiny steps if the temperature is held at x = 1.
clamped = ti.Model(lambda y: freshwater.detach() - exchange(1, y) * y)
formula = ti.transition_rate(clamped, strong[1:], weak[1:])
print(formula)
simulated = {}
for eps in 0.05, 0.03, 0.02, 0.015:
    t, y = ti.simulate(clamped, strong[1:], eps, 200, samples=2000, frames=2000, steps=8000)
    arrived = (y[..., 0] > weak[1]).cummax(0).values
    count = arrived[-1].sum().item()
    time = (t[1] * (~arrived).sum()).item() / count
    simulated[eps] = time, count
    print(f"eps={eps}: {YEARS * formula.mean_time(eps):.3g} years by the formula,", end=" ")
    print(f"{YEARS * time:.3g} from {count} simulated collapses")

figure, (flow, forcing, waiting) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
years = YEARS * (result.t - result.t[result.p[:, 1].argmax()])
flow.plot(years, exchange(*result.x.T))
for name, state in {"strong": strong, "saddle": collapse.saddle, "weak": weak}.items():
    flow.axhline(exchange(*state), color="0.6", linestyle=":")
    flow.text(900, exchange(*state) - 0.2, name, color="0.4")
flow.set(xlabel="years", ylabel="exchange q", xlim=(-700, 1200), ylim=(0.7, 4.7))
forcing.plot(years, 100 * result.p[:, 1] / freshwater.item())
forcing.set(xlabel="years", ylabel="extra fresh water, % of F", xlim=(-700, 1200))
inverse = torch.linspace(15, 90, 20).tolist()
waiting.semilogy(inverse, [YEARS * formula.mean_time(1 / i) for i in inverse], label="formula")
times = [YEARS * time for time, _ in simulated.values()]
waiting.plot([1 / eps for eps in simulated], times, "o", label="simulation")
waiting.set(xlabel="1/ε", ylabel="mean years until collapse")
waiting.legend()
figure.savefig("ocean.png", dpi=80)
