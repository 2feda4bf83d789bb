"""The escape from a double well makes a detour to where the noise is stronger."""

import torch

import torchinstanton as ti


def drift(state):
    x, y = state.unbind(1)
    return torch.stack([x - x**3, -y], 1)


def diffusion(state):
    return (1 + 0.8 * torch.tanh(2 * state[:, 1:])).expand_as(state)


model = ti.Model(drift, diffusion=diffusion)
result = ti.solve(model, [-1, 0], ti.Point([0, 0]))
print(result)  # The straight path would cost ½.
result.plot(model).savefig("multiplicative-noise.png", dpi=80)
