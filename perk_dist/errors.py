"""What can go wrong, and the exit code of each."""


class PerkError(Exception):
    """Base of the errors that are raised on all processes together.

    >>> issubclass(InputError, PerkError), InputError.exit_code
    (True, 2)
    """

    exit_code = 1


class InputError(PerkError, ValueError):
    """The problem or a setting is wrong.

    >>> solve(Equation(np.ones((2, 3))), (0, 1))
    Traceback (most recent call last):
    perk_dist.errors.InputError: A is 2 x 3, but must be square
    """

    exit_code = 2


class MissingTimeError(InputError, KeyError):
    """A result has nothing at the time that was asked for."""

    __str__ = Exception.__str__  # a KeyError would put the message in quotes


class ComputationError(PerkError, RuntimeError):
    """The computation failed: a blow-up, a failed solve or write, a tolerance out of reach.

    >>> try:
    ...     solve(lyapunov(np.eye(2), [1, 1]), (0, np.inf))
    ... except ComputationError as error:
    ...     print(str(error).partition(":")[0])
    there is no steady state
    """

    exit_code = 3


class BlowUpError(ComputationError):
    """Values overflowed. A shorter step may avoid it."""


class UndefinedError(BlowUpError):
    """A term has given NaN, or a complex value in a real run. A shorter step may avoid it."""


class BreakdownError(ComputationError):
    """A run cannot go on beyond a time between `earliest` and `latest`. Its own errors may be to blame for that."""

    earliest = 0.0
    latest = 0.0

    def between(self, earliest: float, latest: float) -> "BreakdownError":
        self.earliest = earliest
        self.latest = latest
        return self


class NoSteadyStateError(ComputationError):
    """A mode grows or never comes to rest, as a witness shows."""


class CallError(ComputationError):
    """The user's function, a linear solver or a library has failed, which says nothing about the solution."""


class Stopped(PerkError):
    """The run met its time limit or a signal. It wrote a checkpoint, and can be resumed.

    >>> try:
    ...     result = solve(Equation(-np.eye(3)), (0, 1), np.eye(3), out="long", resume=True, wall_seconds=3500)
    ... except Stopped as stop:
    ...     raise SystemExit(stop.exit_code)  # the same call goes on from there
    """

    exit_code = 75


class PerkWarning(UserWarning):
    """The run goes on, but its result may be less accurate than was asked for.

    >>> import warnings
    >>> warnings.simplefilter("error", PerkWarning)  # to end a script at the first one
    """


def describe(error: BaseException) -> str:
    """Returns the error's message on one line."""
    text = error.strerror if isinstance(error, OSError) and error.strerror else f"{type(error).__name__}: {error}"
    return " ".join(text.split())
