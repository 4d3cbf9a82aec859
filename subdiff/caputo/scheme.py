"""What the built-in schemes share: a kernel, or one for each species."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import attrs
import numpy as np

from subdiff import _checks as check
from subdiff._describe import Json
from subdiff._snapshot import Snapshot, include, part_of
from subdiff._types import Array
from subdiff.caputo.base import CaputoApproximation, ErrorLaw, Memory, RunPlan, StepRule
from subdiff.caputo.kernels import Algebraic, MemoryKernel, PowerSum, as_kernel, power_sum
from subdiff.errors import ArgumentError

Order: TypeAlias = float | MemoryKernel | Sequence[float | MemoryKernel]
"""An order α or a kernel; for several species, one for all or one for each."""

# Above this order, a jump in the data just after the start of a step leaves no trace further on,
# so the defect is also measured at that point of the step.
_SHORT_MEMORY, _JUST_AFTER_START = 0.8, 1e-9
_IDENTIFYING_TIMES = np.array([1e-3, 1.0, 1e3])  # part of the format of checkpoints


@attrs.frozen(slots=False)
class KernelScheme(CaputoApproximation):
    """A scheme for any of the kernels."""

    alpha: Order

    def __attrs_post_init__(self) -> None:
        each = check.entries(self.alpha)
        if each is None:
            check.store(self, alpha=as_kernel("alpha", self.alpha))
        elif each:
            check.store(self, alpha=tuple(as_kernel(f"alpha[{i}]", a) for i, a in enumerate(each)))
        else:
            raise ArgumentError("alpha is empty; give an order, or one per species.")
        if all(isinstance(a, Algebraic) for a in each or [self.alpha]):
            raise ArgumentError(
                "alpha is Algebraic() for every species, so nothing evolves; give one an order."
            )

    def algebraic(self) -> tuple[bool, ...]:
        each = self.alpha if isinstance(self.alpha, tuple) else ()
        return tuple(isinstance(entry, Algebraic) for entry in each)

    def kernel_integrals(self, times: Array) -> Array:
        return np.array([kernel.moments(times, 1)[:, 0] for kernel in Kernels(self.alpha).all])

    def checkpoint_identity(self) -> Json:
        # Values of the kernels, not their names: a density is a function, which has no identity.
        identity: dict[str, Json] = {
            "scheme": type(self).__name__,
            "alpha": self.kernel_integrals(_IDENTIFYING_TIMES).tolist(),
        }
        return identity | {k: getattr(self, k) for k in ("degree", "tol") if hasattr(self, k)}


class Kernels:
    """The kernels of a scheme: one for each species, or a single one if all have the same."""

    def __init__(self, alpha: Order) -> None:
        self._given = alpha if isinstance(alpha, Sequence) else None
        each = alpha if isinstance(alpha, Sequence) else (alpha,)
        self.all = tuple(map(power_sum, each[:1] if all(a == each[0] for a in each) else each))
        self.each = tuple(kernel for kernel in self.all if kernel.top_order)  # but the algebraic
        self.top_order = max(kernel.top_order for kernel in self.each)

    def start(self, plan: RunPlan, memory: Callable[[PowerSum, RunPlan], Memory]) -> Memory:
        """Return the memory of a run, given the way to make one for a single kernel."""
        if self._given is not None and len(self._given) != max(plan.species, 1):
            raise ArgumentError(
                f"alpha has {len(self._given)} entries, but there are {max(plan.species, 1)} "
                "species; give one order for all, or one for each."
            )
        if len(self.all) == 1:
            return memory(self.each[0], plan)
        single = attrs.evolve(plan, shape=plan.shape[1:], species=0)
        return _PerSpecies([memory(k, single) if k.top_order else None for k in self.all])

    def probes(self, *points: float) -> tuple[float, ...]:
        """Return where in a step its defect is measured, given the points that the scheme needs."""
        forgetful = self.top_order > _SHORT_MEMORY or any(k.rate for k in self.each)
        return (_JUST_AFTER_START, *points) if forgetful else points

    def linear_law(self, t_end: float) -> ErrorLaw:
        """Return the law of L1, which turns into backward Euler as tempered memory fades."""
        gain = max((1 + k.rate * t_end) ** (1 - k.top_order) for k in self.each)
        return ErrorLaw(2, self.top_order, gain, self.probes(0.5))


class _PerSpecies(Memory):
    """One memory for each species, with the same stages; None for an algebraic one."""

    def __init__(self, parts: list[Memory | None]) -> None:
        self._count = len(parts)
        self._parts = {i: part for i, part in enumerate(parts) if part is not None}

    def propose(self, t: float, t_next: float) -> StepRule:
        return self._joined([part.propose(t, t_next) for part in self._parts.values()])

    def rule_at(self, points: tuple[float, ...]) -> StepRule:
        return self._joined([part.rule_at(points) for part in self._parts.values()])

    def _joined(self, rules: list[StepRule]) -> StepRule:
        first = rules[0]
        weights = np.zeros((self._count, *first.weights.shape))
        history = np.zeros((len(first.history), self._count, *first.history.shape[1:]))
        for i, rule in zip(self._parts, rules, strict=True):
            weights[i], history[:, i] = rule.weights, rule.history
        return StepRule(first.nodes, weights, history, first.power)

    def accept(self, increments: Array) -> None:
        for i, part in self._parts.items():
            part.accept(increments[:, i])

    def snapshot(self) -> Snapshot:
        whole = Snapshot()
        for i, part in self._parts.items():
            include(whole, str(i), part.snapshot())
        return whole

    def restore(self, snapshot: Snapshot) -> None:
        for i, part in self._parts.items():
            part.restore(part_of(snapshot, str(i)))
