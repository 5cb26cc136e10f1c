"""The one exception and the one warning that the package raises on purpose."""


class CmlptrError(ValueError):
    """Something the user can mend. The message names the input, the value found and the remedy."""


class CmlptrWarning(UserWarning):
    """The run goes on, but the input is doubtful or an estimate fell back to its default."""
