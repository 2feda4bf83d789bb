"""The figures of Grafke, Grauer, Schäfer and Vanden-Eijnden (arXiv:1309.5175), and one more."""

from collections.abc import Sequence
from pathlib import Path

import torch

from .._folder import view_hint
from .._output import Row, log_figure, write_csv, write_figure
from . import burgers, ou, phi4, speed
from .lab import Lab

_STUDIES = {
    "ou-convergence": ou.convergence,
    "action-density": ou.action_density,
    "phi4-profile": phi4.final_profile,
    "burgers-convergence": burgers.convergence,
    "burgers-profiles": burgers.final_profiles,
    "burgers-spacetime": burgers.spacetime,
    "error-vs-seconds": speed.error_against_seconds,
}


def reproduce(names: Sequence[str], folder: Path, device: torch.device) -> None:
    """Writes NAME.png and NAME.csv for each name, and the claims of the paper as measured."""
    folder.mkdir(parents=True, exist_ok=True)
    lab = Lab(device)
    claims: list[Row] = []
    for number, name in enumerate(names, 1):
        print(f"{name} ({number} of {len(names)})", flush=True)
        study = _STUDIES[name](lab)
        write_csv(folder / f"{name}.csv", study.rows)
        write_figure(folder / f"{name}.png", study.figure)
        log_figure(folder, name, study.figure)
        claims += [{"figure": name, **claim._asdict()} for claim in study.claims]
    if claims:
        write_csv(folder / ("claims.csv" if len(names) > 1 else f"{names[0]}-claims.csv"), claims)
    for claim in claims:
        verdict = "holds" if claim["holds"] else "DOES NOT HOLD"
        print(f"\n{claim['figure']}: {claim['claim']}: {verdict}\n  {claim['measured']}")
    print(f"\n{view_hint(folder)}")
