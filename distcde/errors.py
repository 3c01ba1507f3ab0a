"""The errors and the warning that distcde raises about a user's data, options and cluster."""


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy."""


class ClusterError(RuntimeError):
    """The cluster cannot run the job. The message names the cause and the remedy."""


class DistcdeWarning(UserWarning):
    """A result was computed, but something about it needs a look. Also kept in its diagnostics."""
