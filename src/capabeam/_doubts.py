"""Warnings about input that runs, but was probably not meant."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)


class InputWarning(UserWarning):
    """Input that was accepted, but is probably a mistake. The message names the likely fix."""


def doubt(message: str, category: type[InputWarning] = InputWarning) -> None:
    """Warn, at the line of the caller's own code that led here."""
    frame, level = sys._getframe(), 1
    # Dataclasses compile their __init__ from a string.
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<string>")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
