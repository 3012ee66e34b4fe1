"""The exceptions and the warning that users see."""


class InputError(ValueError):
    """The model, file or option cannot be used. The message names the cause and the component."""


class EvaluationError(Exception):
    """Raise this from a simulator that cannot be evaluated at a point. The solver then shortens its step."""


class FsqpWarning(UserWarning):
    """The solve goes on, but something in the input may not do what its author meant."""
