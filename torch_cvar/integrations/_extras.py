"""The message for a missing optional dependency."""

from importlib.util import find_spec


def require(package: str, extra: str, requirement: str) -> None:
    if find_spec(package) is None:
        raise ModuleNotFoundError(
            f"torch_cvar.integrations.{extra} needs the {extra} extra. In a clone of torch-cvar, "
            f'run pip install ".[{extra}]"; anywhere else, pip install {requirement}',
            name=package,
        )
