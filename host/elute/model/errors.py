"""Errors that a user can act on. Each message names the cause, then the remedy."""

import re


def escape_control_characters(text: str) -> str:
    """Return `text` with `?` for each control character, so that it cannot control a terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


class EluteError(Exception):
    """The base class of `InputError` and `BoardError`. Its text names the cause and the remedy."""

    exit_status = 1  # of the command


class InputError(EluteError):
    """A file, a method or an argument is invalid."""

    exit_status = 2


class BoardError(EluteError):
    """The board could not be reached, or reported a fault."""


class PortDisconnectedError(BoardError):
    """The serial port disappeared. It may reappear."""
