"""Drawing a problem, running it, and judging what comes of it."""

import enum
import logging
import warnings
import zlib
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import NamedTuple

import numpy as np

import subdiff as sd

WRONG = 20  # tolerances: the error from which the manual promises a warning of growth
FAMILIES = {}


def family(function):
    """Register a function that takes a `Draw`, and returns a problem.

    That has a method ``error(draw)``, which solves it and returns the error in tolerances.
    """
    FAMILIES[function.__name__] = function
    return function


class Draw(np.random.Generator):
    """Random numbers, and the kinds of them that problems need."""

    def log(self, low, high, size=None):
        return np.exp(self.uniform(np.log(low), np.log(high), size))

    def chance(self, probability, size=None):
        return self.random(size) < probability

    def pick(self, *options):
        return options[self.integers(len(options))]

    def order(self):
        return 1.0 if self.chance(0.3) else self.uniform(0.2, 1)

    def orders(self, count):
        return [self.order() for _ in range(count)] if self.chance(0.5) else [self.order()] * count

    def rtol(self, least=1e-8):
        return self.log(least, 1e-3)


class Outcome(enum.Enum):
    RIGHT = "right"
    WARNED = "warned"  # and it did miss the tolerance
    FALSE_ALARM = "falsely warned"
    REFUSED = "refused"
    WRONG = "silently wrong"


class Verdict(NamedTuple):
    outcome: Outcome
    detail: str


@contextmanager
def _complaints():
    """Collect the warnings and the log of a block, in a list that is filled at its end."""
    said, log, logger = [], BufferingHandler(10**6), logging.getLogger("subdiff")
    log.setLevel(logging.WARNING)
    logger.addHandler(log)
    try:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            yield said
    finally:
        logger.removeHandler(log)
    said += [(w.category is sd.AccuracyWarning, str(w.message)) for w in seen]
    said += [(False, record.getMessage()) for record in log.buffer]


def attempt(name, seed):
    """Return the verdict on one problem of a family. Errors that are not subdiff's own pass."""
    draw = Draw(np.random.PCG64([zlib.crc32(name.encode()), seed]))
    problem = FAMILIES[name](draw)
    try:
        with _complaints() as said:
            error = problem.error(draw)
    except sd.SubdiffError as refusal:
        return Verdict(Outcome.REFUSED, str(refusal))
    detail = " ".join([f"{error:.2g} tolerances.", *(text for _, text in said)])
    # Only an AccuracyWarning excuses an error, but any complaint can be a false alarm.
    if any(excuses for excuses, _ in said) and not error <= 1:
        return Verdict(Outcome.WARNED, detail)
    if not error <= WRONG:
        return Verdict(Outcome.WRONG, detail)
    return Verdict(Outcome.FALSE_ALARM if said else Outcome.RIGHT, detail)
