"""Mistakes that a user can mend. Each message names the cause and the fix; the command line exits with 2."""


class DalError(Exception):
    """Base of every error that dal-trl raises on purpose."""


class InputError(DalError, ValueError):
    """An argument, a setting or a file cannot be used as given."""


class EncodingError(InputError):
    """A file is in a code page that cannot be told from its bytes."""


class PoolExhaustedError(InputError):
    """More queries are wanted than the pool and the teachers can supply."""


class TeacherError(DalError, ValueError):
    """A teacher failed, or replied with something that is not an answer."""


class LedgerError(DalError, RuntimeError):
    """The ledger cannot be opened or written."""


class PosteriorError(InputError):
    """A posterior is missing, damaged, or does not belong to the weights beside it."""


class MissingExtraError(DalError, ImportError):
    """An optional dependency is not installed."""

    def __init__(self, purpose: str, extra: str) -> None:
        super().__init__(f'{purpose} needs the `{extra}` extra. In your dal-trl clone, run: pip install ".[{extra}]"')


def is_out_of_memory(error: BaseException) -> bool:
    """Torch reports it in several types, by device."""
    said = str(error).lower()
    return isinstance(error, MemoryError) or "out of memory" in said or "t allocate memory" in said
