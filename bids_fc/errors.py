"""Problems that a user can mend. Exit codes follow the draft BIDS execution specification."""


class BidsFcError(ValueError):
    """Its message names the file, the cause and the remedy, and is shown without a traceback."""

    exit_code = 1


class RunError(BidsFcError):
    """One run's image is unusable."""


class DatasetError(BidsFcError):
    exit_code = 16


class SelectionError(BidsFcError):
    exit_code = 18


class UsageError(BidsFcError):
    exit_code = 64


class DataError(BidsFcError):
    exit_code = 65


class TooFewSamples(DataError):
    """The run is sound, but cleaning leaves too little of it. It is skipped, not failed."""


class MissingInput(BidsFcError):
    exit_code = 66


class OutputError(BidsFcError):
    exit_code = 73
