"""The `Refusal` exception, and the logging of fallbacks to a slower or less accurate method."""

import contextlib
import logging
from collections.abc import Iterator

from pymc_gof.aliases import Array

# An error message lists at most this many values.
_MAX_LISTED_VALUE_COUNT = 5

logger = logging.getLogger("pymc_gof")


class Refusal(ValueError):
    """The model, the data or an option cannot be tested. The message names the cause and a way out.

    Any other error from this package is a bug.

    Parameters
    ----------
    cause : str
        The message; or, if `advice` is given, the sentence that says what is wrong.
    advice : str, optional
        What to do about it. A caller to whom it does not apply reports `cause` alone.
    """

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause} {advice}".rstrip())
        self.cause = cause


def format_value_list(values: Array) -> str:
    """Format the first `_MAX_LISTED_VALUE_COUNT` values for an error message.

    Parameters
    ----------
    values : ndarray
        Numbers, of any shape.

    Returns
    -------
    str
        The values, followed by the count of those omitted.
    """
    listed = ", ".join(f"{value:g}" for value in values.ravel()[:_MAX_LISTED_VALUE_COUNT])
    n_omitted = values.size - _MAX_LISTED_VALUE_COUNT
    return listed + (f" and {n_omitted} more" if n_omitted > 0 else "")


@contextlib.contextmanager
def log_fallback(
    attempt: str, alternative: str, *error_types: type[BaseException]
) -> Iterator[None]:
    """Suppress `error_types`, and log "`attempt` failed, so `alternative`" at the level INFO.

    Parameters
    ----------
    attempt : str
        A noun phrase for the operation in the block.
    alternative : str
        A clause for what happens instead.
    *error_types : type
        The exception classes to suppress.
    """
    try:
        yield
    except error_types as error:
        logger.info("%s failed (%r), so %s.", attempt, error, alternative)
