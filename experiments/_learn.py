"""A worked example: the escape from a well, for a drift that is learned from trajectories."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from matplotlib.figure import Figure
from torch import Tensor, nn

import torchinstanton as ti
from torchinstanton.models import MaierStein

from ._fit import fit, train
from ._folder import view_hint
from ._output import format_table, log_figure, write_csv, write_figure, write_weights
from ._plots import as_array, new_figure, plot_action_density, plot_path

# The data are taken at a noise strong enough to cross the barrier often.
_EPS, _DURATION, _FRAMES = 0.3, 50.0, 1000
_BATCH, _WIDTH, _LEARNING_RATE = 4096, 48, 1e-2
_WELL, _SADDLE = (-1.0, 0.0), (0.0, 0.0)
_COLUMNS = {"model": "", "action": ".6f", "difference": "+.2%", "status": ""}


class _DriftFit(LightningModule):
    """Fits a network to the increments of trajectories `(frames, samples, 2)`."""

    def __init__(self, network: nn.Module, trajectories: Tensor, interval: float) -> None:
        super().__init__()
        self.network = network
        self.before = trajectories[:-1].flatten(0, 1)
        self.after = trajectories[1:].flatten(0, 1)
        self.interval = interval

    def train_dataloader(self) -> Iterator[Tensor]:
        while True:
            yield torch.randint(len(self.before), (_BATCH,), device=self.before.device)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.network.parameters(), _LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def training_step(self, rows: Tensor) -> Tensor:
        before, after = self.before[rows], self.after[rows]
        # The trapezoidal rule, Δx/Δt ≈ (b(before) + b(after))/2, avoids a bias of order Δt. As
        # b(after) is correlated with the noise, it belongs to the target and gets no gradient.
        with torch.no_grad():
            target = 2 * (after - before) / self.interval - self.network(after)
        loss = nn.functional.mse_loss(self.network(before), target)
        self.log("loss", loss)
        return loss


def learn(folder: Path, trajectories: int, steps: int, seed: int, device: torch.device) -> None:
    """Simulates Maier-Stein, fits its drift, and compares the two instantons."""
    torch.manual_seed(seed)
    true = MaierStein().to(device)
    well, saddle = torch.tensor([_WELL, _SADDLE], dtype=torch.float64, device=device)
    print(f"Simulating {trajectories} trajectories of Maier-Stein at eps = {_EPS}.", flush=True)
    data = ti.simulate(true, well, _EPS, _DURATION, samples=trajectories, frames=_FRAMES, seed=seed)

    network = nn.Sequential(
        nn.Linear(2, _WIDTH),
        nn.SiLU(),
        nn.Linear(_WIDTH, _WIDTH),
        nn.SiLU(),
        nn.Linear(_WIDTH, 2),
    )
    training = _DriftFit(network, data.x.float(), _DURATION / _FRAMES)
    train(training, folder / "training", "training", device=device, max_steps=steps)
    write_weights(folder / "network.pt", network)

    learned = ti.Model(network).to(device)
    start, end = (ti.fixed_point(learned, guess).x for guess in (well, saddle))
    escape = _escape(folder, "learned", model=learned, start=start, end=ti.Point(end))
    # The true model has two mirror-image instantons. The guess picks the one on the same side.
    exact = _escape(folder, "true", model=true, start=well, end=ti.Point(saddle), guess=escape.x)

    results = {"true": exact, "learned": escape}
    rows = [
        {
            "model": name,
            "action": result.action.item(),
            "difference": result.action.item() / exact.action.item() - 1,
            "status": result.status,
        }
        for name, result in results.items()
    ]
    figure = _figure(results, learned, data.x[-1])
    write_figure(folder / "learn.png", figure)
    log_figure(folder / "training", "instantons", figure)
    write_csv(folder / "learn.csv", rows)
    print(f"\n{format_table(rows, _COLUMNS)}\n\n{view_hint(folder)}")


def _escape(folder: Path, name: str, **problem: Any) -> ti.Instanton:
    result, failure = fit(folder / name, name, **problem)
    if failure:
        raise ti.ConvergenceError(f"The {name} model: {failure}", result)
    return result


def _figure(results: dict[str, ti.Instanton], learned: ti.Model, states: Tensor) -> Figure:
    figure, (paths, density) = new_figure(2)
    plot_path(results["true"], ax=paths)
    plot_path(results["learned"], learned, ax=paths)
    x, y = as_array(states).T
    paths.scatter(x, y, s=1, color="0.4", alpha=0.4, linewidths=0)
    paths.set_title("Learned streamlines, and some of the data", fontsize="medium")
    for result in results.values():
        plot_action_density(result, ax=density)
    density.legend([f"{name}, S = {result.action.item():.4f}" for name, result in results.items()])
    return figure
