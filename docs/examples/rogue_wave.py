"""An extreme wave from a random sea, in the focusing nonlinear Schrödinger equation."""

import math

import torch

import torchinstanton as ti

grid = ti.Grid(64, length=8 * math.pi)
(k,) = grid.wavenumbers()
k = torch.cat([k, k[1:-1].flip(0)])


def schroedinger(psi):
    dispersion = torch.fft.ifft(-(k**2) / 2 * torch.fft.fft(psi))
    return 1j * (dispersion + (psi.real**2 + psi.imag**2) * psi)


def intensity(psi):
    return psi[:, 0].real ** 2 + psi[:, 0].imag ** 2


# The sea is random, and the dynamics is not.
model = ti.Model(schroedinger, covariance=0, grid=grid)
spectrum = ti.Spectrum(lambda k: torch.exp(-4 * k**2) * (k < 1.1))
sea = ti.Gaussian(torch.zeros(64, dtype=torch.complex128), spectrum)
wave = ti.tail(model, sea, ti.Event(intensity, 1), duration=2)
sampled = wave.sample(0.1, 2000)
print(wave, wave.probability(0.1), sampled, sep="\n")
wave.instanton.plot(model).savefig("wider-wave.png", dpi=80)
