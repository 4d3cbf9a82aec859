"""Importing optional packages."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from subdiff.errors import MissingExtraError


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import in the block into an error that names the extra."""
    try:
        yield
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the extra subdiff[{extra}] ({error}). "
            f'In a clone of subdiff, run: pip install ".[{extra}]"'
        ) from error
