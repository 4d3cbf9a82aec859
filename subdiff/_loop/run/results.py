"""What a run hands out: fields that are asked for, series, and in the end its solution."""

from __future__ import annotations

from collections.abc import Mapping

from subdiff import _checks as check
from subdiff._describe import Json
from subdiff._loop.diagnostics.accuracy import AccuracyWatch
from subdiff._loop.equation.equation import Equation
from subdiff._loop.run.frames import Frames
from subdiff._loop.run.journal import Journal
from subdiff._loop.run.trajectory import Trajectory
from subdiff._loop.tolerances.tolerances import Tolerances
from subdiff._snapshot import Snapshot, include, part_of
from subdiff._types import Array
from subdiff.errors import warn_accuracy
from subdiff.solution import Solution, Stats


class Results:
    """Keeps the frames and the series, and has every value that leaves the run looked at."""

    def __init__(
        self,
        equation: Equation,
        trajectory: Trajectory,
        tolerances: Tolerances,
        save_at: Array | None,
    ) -> None:
        self._space, self._trajectory, self._adaptive = (
            equation.space,
            trajectory,
            tolerances.adaptive,
        )
        self.frames, self.journal = Frames(save_at, equation.space.shape), Journal()
        self.accuracy = AccuracyWatch(equation, tolerances)

    def field_at(self, t: float) -> Array:
        """Return the solution at a time within the last step, with a warning if one is due."""
        u, step = self._trajectory.at(t), self._trajectory.step
        if step is None or t == step.attempt.t:
            return u
        self.accuracy.note_use()
        if t == self._trajectory.t and self._trajectory.u is not step.u_next:
            return u  # it has just jumped, and is as rough as it was given
        if self._adaptive:
            self.accuracy.check_layers(
                check.locked(u.view()), min(t, step.attempt.t_last), step.attempt.t
            )
        else:  # inside a long first step the interpolant keeps a jump that the solution has not
            self.accuracy.check_layers(step.u_next, step.attempt.t_next, step.attempt.t)
        if step.doubtful:
            warn_accuracy(
                f"the solution at t={t!r} may miss the tolerance: it changes there faster than "
                "float64 can resolve time. Ask for it a little further from the singularity."
            )
        return u

    def record(self, name: str, t: float, value: object) -> None:
        """Add to a series."""
        self.journal.record(name, t, value)
        self.accuracy.note_use()

    def conclude(self) -> None:
        """Warn of what is doubtful in the last field, and in all that was handed out."""
        self.field_at(self._trajectory.t)
        if amplified := self.accuracy.amplification():
            warn_accuracy(amplified)

    def solution(self, times: Array, stats: Stats, settings: Mapping[str, Json]) -> Solution:
        """Return the results so far."""
        final, space = self._trajectory.shown.copy(), self._space
        t, u = self.frames.result(self._trajectory.t, final)
        return Solution(
            t=t,
            u=u,
            final=final,
            times=times.copy(),
            series=self.journal.series(space.species),
            stats=stats,
            grid=space.grid,
            species=space.species,
            settings=settings,
        )

    def snapshot(self) -> Snapshot:
        """Return the state for a checkpoint."""
        whole = Snapshot()
        include(whole, "frames", self.frames.snapshot())
        include(whole, "series", self.journal.snapshot())
        include(whole, "hints/accuracy", self.accuracy.snapshot())
        return whole

    def restore(self, whole: Snapshot, t: float) -> None:
        """Take over the state from a checkpoint at the time t."""
        self.frames.restore(part_of(whole, "frames"), t)
        self.journal.restore(part_of(whole, "series"))
        self.accuracy.restore(part_of(whole, "hints/accuracy"))
