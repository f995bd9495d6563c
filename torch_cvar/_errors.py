"""The errors for mistakes in a user's environment or policy."""

LEAST_ALPHA = 1e-30  # Dividing a return by less could overflow single precision.
BATCH_ADVICE = (
    "If it plays a batch of copies at once, make it a gymnasium.vector.VectorEnv, with num_envs, "
    'single_observation_space, single_action_space and metadata["autoreset_mode"]'
)


class EnvError(ValueError):
    """An environment breaks Gymnasium's interface. The message names the mistake and its fix."""


class NotFiniteError(EnvError, FloatingPointError):
    """An environment gave a NaN or an infinity."""


class PolicyError(ValueError):
    """A policy cannot be loaded, does not fit the environment, or gave a wrong action."""


class OptionError(ValueError):
    """An option has a value that cannot work."""


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]


class CannotRender(Exception):
    """The environment gives no pictures of an episode."""
