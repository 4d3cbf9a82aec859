"""Choosing, for each window of lags, a contour that has all poles on its left."""

from __future__ import annotations

import math
from functools import cached_property

import attrs

from subdiff._linear.contour import Contour, Window
from subdiff._linear.enclosure import Enclosure
from subdiff._linear.survey import Survey
from subdiff._linear.transfer import Transfer
from subdiff.errors import ArgumentError

_FADED = 1e-10  # a pole whose exponential has fallen so far by the shortest lag may be on any side
# A contour may be so narrow that the unknowns times the factor reach this, within these bounds.
# That is about a second on a line, and some thousand nodes on any grid.
_WORK, _NARROWEST = 3e5, (16.0, 1024.0)
_MOST_SHIFTS = 24  # each of which comes near the strongest of the poles that are left
_NUDGE, _MOST_NUDGE = 0.5, 2.0  # over the longest lag: the shift with each narrowing, and in all
_RETRIED = 8.0  # how much narrower a contour may be to do without a shift
_LARGEST_EXPONENT = 600.0  # of growth: float64 ends at e^709


def defeated(cause: str) -> ArgumentError:
    """Return the error for a problem that no contour serves."""
    return ArgumentError(
        f"solve_linear cannot meet the tolerance on this problem: {cause}. Use solve, which takes "
        "the same arguments."
    )


class Poles:
    """What is known of the poles of one problem, whose longest lag is given."""

    def __init__(self, transfer: Transfer, longest: float) -> None:
        self._transfer, self._longest = transfer, longest
        self._enclosure = Enclosure(transfer)
        least, most = _NARROWEST
        self.narrowest = min(max(_WORK / math.prod(transfer.space.shape), least), most)

    def contour(self, window: Window, error: float) -> Contour:
        """Return the widest contour that is known to serve a window, for a rule of this error."""
        enclosure, contour = self._enclosure, Contour(window.longest)
        if not enclosure.rules_out_growth(contour):
            return Contour(window.longest, *self._surveyed)
        if enclosure.is_sharp and self._transfer.kernels.top_order <= 1:
            widest = Contour.for_real_poles(window, error)
            return widest if enclosure.rules_out_growth(widest) else contour
        steps = 0
        while contour.narrowing <= self.narrowest:
            if enclosure.clears(contour, contour.end(window.shortest, _FADED)):
                return contour
            steps += 1
            contour = Contour(window.longest, 2 ** (steps / 2))
            if not enclosure.rules_out_growth(contour):  # its vertex moves a little
                break
        if enclosure.is_sharp and contour.narrowing > self.narrowest:
            raise defeated("its waves make too many oscillations by t_end")
        return Contour(window.longest, *self._surveyed)

    @cached_property
    def _surveyed(self) -> tuple[float, float]:
        """The narrowing and the shift for the longest lag; they serve all shorter ones too."""
        survey = Survey(self._transfer, self._longest)
        found = self._clear(survey, _MOST_SHIFTS, self.narrowest)
        if found is None or (found.narrowing > 1 and found.shift * self._longest > _MOST_NUDGE):
            # Several oscillations can pass for a growth, and a needless shift costs digits.
            narrowest = min(_RETRIED * found.narrowing if found else math.inf, self.narrowest)
            found = self._clear(survey, 0, narrowest) or found
        if found is None:
            raise defeated("it has oscillations that grow, or too many that hardly decay")
        if found.shift * self._longest > _LARGEST_EXPONENT:
            raise defeated(f"it can grow as e^({found.shift:.3g} t), which overflows by t_end")
        return found.narrowing, found.shift

    def _clear(self, survey: Survey, shifts: int, narrowest: float) -> Contour | None:
        """Return the first contour that a survey finds clear, with at most so many shifts."""
        contour, nudged = Contour(self._longest), 0.0
        while contour.narrowing <= narrowest:
            clear, growth = survey.of(contour)
            if clear:
                return contour
            if growth is not None and shifts:
                contour = attrs.evolve(contour, shift=growth)
                shifts -= 1
            else:  # a pole just left of the vertex is too faint to be placed, but not to be felt
                nudge = min(_NUDGE, _MOST_NUDGE - nudged)
                nudged += nudge
                shift = contour.shift + nudge / self._longest
                contour = Contour(self._longest, 2 * contour.narrowing, shift)
        return None
