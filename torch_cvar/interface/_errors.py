"""What an environment's own slips raise."""


class EnvError(ValueError):
    """An environment breaks Gymnasium's interface. The message names the slip and its fix."""


class NotFiniteError(EnvError, FloatingPointError):
    """An environment gave a NaN or an infinity."""
