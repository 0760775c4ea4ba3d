"""What can go wrong, and the exit code of each."""


class PerkError(Exception):
    """Base of the errors that are raised on all processes together."""

    exit_code = 1


class InputError(PerkError, ValueError):
    """The problem or a setting is wrong."""

    exit_code = 2


class ComputationError(PerkError, RuntimeError):
    """The computation failed: a blow-up, a failed solve or write, a tolerance out of reach."""

    exit_code = 3


class BlowUpError(ComputationError):
    """Values overflowed. A shorter step may avoid it."""


class NoSteadyStateError(ComputationError):
    """A mode grows or never comes to rest, as a witness shows."""


class CallError(ComputationError):
    """The user's function, a linear solver or a library has failed, which says nothing about the solution."""


class Stopped(PerkError):
    """The run met its time limit or a signal. It wrote a checkpoint, and can be resumed."""

    exit_code = 75


class PerkWarning(UserWarning):
    """The run goes on, but its result may be less accurate than was asked for."""


def describe(error: BaseException) -> str:
    """On one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else f"{type(error).__name__}: {error}"
    return " ".join(text.split())
