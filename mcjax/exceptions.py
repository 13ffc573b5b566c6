"""The kinds of warning, for `warnings.simplefilter`. docs/warnings.md has further causes."""


class McjaxWarning(RuntimeWarning):
    """The base of all the warnings that mcjax gives."""


class MisfitWarning(McjaxWarning):
    """No spectrum explains the samples, as frequencies that alias together are correlated."""


class MismatchWarning(McjaxWarning):
    """The channels are not as the pattern or board says."""


class CalibrationWarning(McjaxWarning):
    """A calibration fits badly, or met a tone that looks like dc."""


class LeakageWarning(McjaxWarning):
    """Strong bins leak into weak ones by more than the result allows for."""


class ShortRecordWarning(McjaxWarning):
    """There are too few snapshots for the number of channels."""


class ClippingWarning(McjaxWarning):
    """The samples overload the board's quantiser."""


class QuantizationWarning(McjaxWarning):
    """The samples hold few levels, and their distortion is not undone, or cannot be."""


class PrecisionWarning(McjaxWarning):
    """Values are lost to the range or the rounding of the floating-point type."""


class ConvergenceWarning(McjaxWarning):
    """A solver ran out of steps, or a study ran out of trials."""


class UsageWarning(McjaxWarning):
    """An argument, or your own function or subclass, probably does not do what you meant."""


class FileWarning(McjaxWarning):
    """Part of a file was dropped, repaired or read under an assumption."""
