"""A planar drift that is no gradient, for planar.yaml."""

import torch


def drift(state):
    x, y = state.unbind(-1)
    return torch.stack([-x - x * y, -4 * y + x**2], -1)
