"""Problems that a user can mend. Exit codes follow the draft BIDS execution specification."""

import errno
import traceback


class BidsFcError(ValueError):
    """An error that is shown without a traceback. Its message names the file, the cause and the remedy."""

    exit_code = 1


class RunError(BidsFcError):
    """One run's image is unusable."""


class DatasetError(BidsFcError):
    exit_code = 16


class SelectionError(BidsFcError):
    exit_code = 18


class UsageError(BidsFcError):
    exit_code = 64


class WrongKind(UsageError, TypeError):
    """An argument in Python that another call would take."""


class DataError(BidsFcError):
    exit_code = 65


class TooFewSamples(DataError):
    """The run is sound, but cleaning leaves too little of it. It is skipped, not failed."""


class MissingInput(BidsFcError):
    exit_code = 66


class OutputError(BidsFcError):
    exit_code = 73


class Fault(BidsFcError):
    """A fault in bids_fc itself. ``trace`` is its traceback, which the command saves."""

    trace = ""


def as_user_error(error: Exception) -> BidsFcError:
    """Any exception as one message. Readers raise their own errors, so what the system refuses is writing."""
    if isinstance(error, BidsFcError):
        return error
    if isinstance(error, MemoryError):
        return BidsFcError("ran out of memory. Give the job more, or lower --nprocs.")
    if isinstance(error, OSError) and error.errno == errno.ENAMETOOLONG:
        return UsageError(f"{str(error.filename)[:300]}: this name is too long for the file system. Shorten it.")
    refusals = ("ENOSPC", "EDQUOT", "EFBIG", "EROFS", "EACCES", "EPERM", "ENOTDIR", "EEXIST")
    if isinstance(error, OSError) and errno.errorcode.get(error.errno or 0) in refusals:
        return OutputError(
            f"cannot write {error.filename or 'to the output or work folder'}: {error.strerror}. "
            "Free some space or choose another folder, then run the same command again."
        )
    fault = Fault(f"unexpected {type(error).__name__}: {error}. This is a fault in bids_fc; please report it.")
    fault.trace = "".join(traceback.format_exception(error))
    return fault
