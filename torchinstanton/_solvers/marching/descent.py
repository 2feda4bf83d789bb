"""The iteration on the forcing, which the sweeps and `Marching` share.

The unknown u is the momentum on the forced modes, and the noise of a random start. It costs the
action ½⟨u, u⟩ in a metric M. A forward march gives the observable O(u), and a backward march its
gradient g in that metric. An instanton has u = λg, where λ is the tilt of a cost, or makes O meet
its level. Setting u ← λg is the iteration of Chernykh and Stepanov, Phys. Rev. E 64 (2001) 026306,
which diverges unless the event is mild. The step here is

    s = H(λg − u),   with λ such that O + ⟨g, s⟩ meets the level,

where H is the BFGS approximation of the Lagrangian's inverse Hessian. It is sequential quadratic
programming, with Powell's damping and a bound on the length of a step. A step must lower the
augmented Lagrangian ½⟨u, u⟩ − λO + ½ρ(level − O)². See Nocedal and Wright, Numerical Optimization,
chapter 18.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..._linalg.krylov import Operator
from ..._linalg.lbfgs import InverseHessian
from ..._record import Record
from .equations import Equations, Evaluation

# ρ⟨g, g⟩. It makes the Hessian positive along g, even where the rate function is concave.
_PENALTY = 2.0
# A pair keeps at least this share of the curvature that was expected along its step.
_LEAST_CURVATURE = 0.2
# Over a step up to this share of u, the merit is nearly quadratic. Its slopes at both ends then
# judge the step too, which is free of the errors that a discretisation leaves in the merit itself.
_SHORT = 0.1
# A short step must not raise the residual by more than this factor.
_GROWTH = 4.0
# The first step may overshoot the level by this share. Its multiplier would reward any overshoot.
_OVERSHOOT = 0.5
# A residual of so many rounding errors can judge nothing.
_ROUNDING = 30
# A step of more than this share of u would say too little about the Hessian at either end.
_LONGEST = 0.4
# What is left of a step that raised the merit, and of one that made the path blow up.
_AFTER_RISE, _AFTER_BLOW_UP = 0.5, 0.3
# A step that would leave less than this share of u goes to zero, which bounded steps never reach.
_VANISHING = 1e-3
# The iteration has diverged after so many rejected trials in a row.
_MOST_REJECTIONS = 20
# An action that grows by this factor, while the residual has not fallen for so long, has no bound.
_RUNAWAY, _RUNAWAY_ITERATIONS = 1e4, 25


@dataclass
class Iterate(Record):
    """An evaluation, and how far it is from a solution.

    Attributes:
        duals: M times the `gradients`.
        norm, power: The norm of u, and ⟨g, g⟩.
        miss: The level less the observable.
        residual: The norm of λg − u, relative to that of the larger term.
    """

    at: Evaluation
    duals: Tensor
    multiplier: float
    norm: float
    power: float
    miss: float
    residual: float

    @property
    def energy(self) -> float:
        return self.norm**2 / 2 if self.at.energy is None else self.at.energy

    def momentum(self, adjoints: Tensor) -> Tensor:
        """Returns λg − e for anything that is linear in the adjoints, which lie along axis 0."""
        return sum(-adjoints[1:], self.multiplier * adjoints[0])

    @property
    def action(self) -> float:
        """The action once the level is met, which is right to second order in the residual."""
        return self.energy + self.multiplier * self.miss


@dataclass
class Step(Record):
    """The step s from the iterate to the trial, with the merit function that will judge it.

    Attributes:
        pull: H⁻¹s, the change of the gradient that is expected.
        curvature: ⟨s, H⁻¹s⟩.
        slope: That of the merit along s.
        distance: The length that the step would have without a bound.
    """

    pull: Tensor
    length: float
    distance: float
    multiplier: float
    penalty: float
    curvature: float
    slope: float

    def merit(self, iterate: Iterate) -> float:
        gained = self.multiplier * float(iterate.at.value)
        return iterate.energy - gained + self.penalty * iterate.miss**2 / 2


@dataclass
class Watch(Record):
    """What tells stagnation: the least residual on this mesh, and the action there.

    The `iterations` and `blow_ups` count since that residual last fell by a tenth.
    """

    residual: float = math.inf
    action: float = 0.0
    iterations: int = 0
    blow_ups: int = 0


@dataclass
class Descent(Record):
    """The state of the iteration.

    Attributes:
        trial: The unknown to evaluate next.
        iterate: The last one accepted. It may belong to an earlier mesh.
        step: What led from there to the trial. Without one, any finite trial is accepted.
        radius: The longest step allowed.
        rejections: The trials rejected in a row.
    """

    trial: Tensor
    inverse: InverseHessian
    watch: Watch
    iterate: Iterate | None = None
    step: Step | None = None
    radius: float = math.inf
    rejections: int = 0

    @classmethod
    def begin(cls, unknown: Tensor) -> "Descent":
        return cls(unknown, InverseHessian.identity(unknown), Watch())

    def moved(self, trial: Tensor, transfer: Operator) -> "Descent":
        """Returns the iteration on another mesh, to which `transfer` takes its pairs."""
        return Descent(trial, self.inverse.moved(transfer, trial), Watch(), self.iterate)

    def advance(self, equations: Equations, at: Evaluation | None) -> str:
        """Takes the evaluation of the trial, which is None after a blow-up, and chooses the next.

        Returns "accepted", "rejected", "blown up", or the failure "unreachable" or "diverged".
        """
        new = None if at is None else _measure(equations, at)
        self.watch.iterations += 1
        if new is None:
            self.watch.blow_ups += 1
            return self._reject(equations, _AFTER_BLOW_UP) or "blown up"
        # Where the observable has no gradient in the forcing, no step leads toward the level.
        if new.miss and not new.power > 0 and new.at.unknown.any():
            failure = self._reject(equations, _AFTER_RISE) if self.step else "unreachable"
            return "unreachable" if failure else "rejected"
        if self.step is not None and not self._learn(equations, self.step, new):
            return self._reject(equations, _AFTER_RISE) or "rejected"
        if self.step is not None:
            self.radius = max(self.radius, 2 * self.step.length)
        self.iterate, self.rejections = new, 0
        if new.residual < 0.9 * self.watch.residual:
            self.watch = Watch(new.residual, new.action)
        if new.power > 0 or new.norm > 0:
            self._propose(equations, new)
            return "accepted"
        # With no forcing and no gradient the path is stationary. It is a solution unless there is a
        # reason to leave it.
        self.trial, self.step = equations.departure(new.at), None
        new.residual = float(self.trial.any())
        self.watch = Watch()
        return "unreachable" if new.miss and not new.residual else "accepted"

    def failure(self, patience: int) -> str:
        """Returns the status of an iteration whose residual has not fallen for so long."""
        watch, iterate = self.watch, self.iterate
        if iterate is None or watch.iterations <= min(patience, _RUNAWAY_ITERATIONS):
            return ""
        if abs(iterate.action) > _RUNAWAY * abs(watch.action):
            return "unreachable" if iterate.miss and not watch.blow_ups else "diverged"
        if watch.iterations <= patience:
            return ""
        return "diverged" if watch.blow_ups else "stalled"

    def response(self, equations: Equations) -> float:
        """Returns ⟨g, Hg⟩/⟨g, g⟩, the relative change of the unknown for one of a cost's tilt."""
        assert self.iterate is not None
        at, duals = self.iterate.at, self.iterate.duals[1:]
        image = self.inverse.apply(at.responses[:1], duals, partial(equations.metric, at))
        return float(image[0] @ duals[0]) / (self.iterate.power or math.inf)

    def _reject(self, equations: Equations, share: float) -> str:
        self.rejections += 1
        if self.rejections > _MOST_REJECTIONS:
            return "diverged"
        if self.step is None or self.iterate is None:
            self.trial = 0.75**self.rejections * self.trial
        else:
            self.radius = share * self.step.length
            self._propose(equations, self.iterate)
        return ""

    def _learn(self, equations: Equations, step: Step, new: Iterate) -> bool:
        """Updates H with the pair that the trial gives, and returns whether to accept it."""
        old = self.iterate
        assert old is not None
        s = new.at.unknown - old.at.unknown
        along_u, along_g, old_g = torch.cat([new.duals @ s, old.duals[1:] @ s]).tolist()
        slope = along_u - (step.multiplier + step.penalty * new.miss) * along_g
        if step.length <= _SHORT * old.norm:
            accepted = slope < -0.9 * step.slope and new.residual < _GROWTH * old.residual
            accepted |= new.residual < _ROUNDING * equations.problem.rounding
        else:
            # This is Armijo's condition.
            accepted = step.merit(new) < step.merit(old) + 1e-4 * step.slope
            # The first step is the linear response, whose multiplier would reward any overshoot.
            accepted &= bool(old.norm) or new.miss * old.miss >= -_OVERSHOOT * old.miss**2
        if step.length and old.norm:
            best = new if accepted else old
            multiplier, normal = best.multiplier, along_g if accepted else old_g
            penalty = _penalty(equations, best)
            changes = new.at.responses - old.at.responses
            change = sum(changes[1:], s).add(changes[0], alpha=-multiplier)
            change.add_(best.at.responses[0], alpha=penalty * normal)
            dual = equations.metric(best.at, s[None])[0]
            curvature = float(change @ dual)
            if curvature < _LEAST_CURVATURE * step.curvature:
                # Powell's damping keeps H positive definite.
                share = (1 - _LEAST_CURVATURE) * step.curvature / (step.curvature - curvature)
                change = step.pull.lerp(change, share)
            self.inverse = self.inverse.updated(s, change, partial(equations.metric, best.at))
        return accepted

    def _propose(self, equations: Equations, iterate: Iterate) -> None:
        at, metric = iterate.at, partial(equations.metric, iterate.at)
        # The rows are λg − u, which is small near a solution, and g.
        rows, duals = at.gradients(), iterate.duals.clone()
        for pair in rows, duals:
            pair[0].neg_().add_(pair[1], alpha=iterate.multiplier)
        images = self.inverse.apply(rows, duals, metric)
        rise, power = images @ duals[1]
        reached = at.value + rise - iterate.multiplier * power
        multiplier = equations.problem.end.multiplier(reached, power).nan_to_num(0, 0, 0)
        shift = multiplier - iterate.multiplier
        s, pull = (pair[0].addcmul(shift, pair[1]) for pair in (images, rows))
        dual = metric(s[None])[0]
        products = s @ dual, pull @ dual, at.unknown @ dual, multiplier
        square, curvature, along, chosen = torch.stack(products).tolist()
        if iterate.norm**2 + 2 * along + square < (_VANISHING * iterate.norm) ** 2:
            self.trial, self.step = torch.zeros_like(s), None
            return
        if not (curvature > 0 and square > 0) and len(self.inverse.steps):
            # The metric has changed so much since the pairs were taken that H is indefinite.
            self.inverse = InverseHessian.identity(s)
            self._propose(equations, iterate)
            return
        distance, penalty = math.sqrt(abs(square)), _penalty(equations, iterate)
        length = min(distance, self.radius, _LONGEST * iterate.norm or math.inf)
        share = length / distance if distance else 1.0
        slope = -share * (curvature + penalty * iterate.miss**2)
        self.step = Step(
            pull.mul_(share), length, distance, chosen, penalty, share**2 * curvature, slope
        )
        self.trial = at.unknown.add(s, alpha=share)


def _penalty(equations: Equations, iterate: Iterate) -> float:
    return _PENALTY * equations.problem.end.stiffness(iterate.power)


def _measure(equations: Equations, at: Evaluation) -> Iterate | None:
    end, rows = equations.problem.end, at.gradients()
    duals = equations.metric(at, rows)
    own = duals[0] if len(at.responses) == 1 else equations.metric(at, at.unknown[None])[0]
    square, overlap, power = own @ at.unknown, duals[1] @ rows[0], duals[1] @ rows[1]
    multiplier = end.multiplier(at.value - overlap, power).nan_to_num(0, 0, 0)
    defect = rows[0].addcmul_(-multiplier, rows[1]) @ duals[0].addcmul(-multiplier, duals[1])
    scale = torch.maximum(square, multiplier**2 * power).clamp(min=1e-300)
    numbers = (
        multiplier,
        square.abs().sqrt(),
        power,
        end.miss(at.value),
        (defect / scale).abs().sqrt(),
    )
    iterate = Iterate(at, duals, *torch.stack(numbers).tolist())
    finite = math.isfinite(
        iterate.residual + iterate.action + iterate.power + iterate.miss * iterate.miss
    )
    return iterate if finite else None
