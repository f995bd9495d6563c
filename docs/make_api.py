"""Write api.md from the public signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

from torch_cvar.runs import Config, with_defaults

MODULES = (
    "torch_cvar",
    "torch_cvar.integrations.sb3",
    "torch_cvar.integrations.torchrl",
    "torch_cvar.integrations.trl",
    "cvar_envs.tetris",
    "cvar_envs.betting",
    "cvar_envs.betting_optimum",
    "cvar_envs.guarded_maze",
    "cvar_envs.hedging",
    "cvar_envs.wrappers",
)
_INTRODUCTION = """# API reference

`python docs/make_api.py` writes this page from the docstrings. It ends with
[the options of `train`](#training-options).
"""
_ABOUT_OPTIONS = """`train` takes these as keywords, and the command as flags: `max_env_steps` is
`--max-env-steps`. The defaults are those for your own environment. Several depend on the other
options, and `torch-cvar train --help-all` shows them for the flags that you add. It also has
those that only the command takes: `--seeds`, `--config` and `--plain`.
"""


def _is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith(("torch_cvar", "cvar_envs"))


def _signature(thing: Any) -> str:
    """Without annotations, whose text depends on the versions of Python and torch."""
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, BaseException)):
        return ""
    # A class's signature would be that of a metaclass or a __new__, where there is one.
    own_init = inspect.isclass(thing) and _is_ours(thing.__init__)
    parameters = inspect.signature(thing.__init__ if own_init else thing).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    text = str(inspect.Signature(bare)).replace(
        "<AutoresetMode.NEXT_STEP: 'NextStep'>", "'NextStep'"
    )
    return text.replace("'", '"')


def _members(owner: type) -> Iterator[tuple[str, Any]]:
    """Its own methods and properties, and those of its private bases."""
    bases = [base for base in owner.__mro__ if base is owner or base.__name__.startswith("_")]
    for name, member in {k: v for base in reversed(bases) for k, v in vars(base).items()}.items():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        internal = name.startswith("_") or (function.__doc__ or "").startswith("Internal:")
        if not internal and inspect.isfunction(function) and _is_ours(function):
            # Making an optimizer copies an inherited `step` into its class.
            others = [base.__name__ for base in owner.__mro__ if base not in bases]
            if function.__qualname__.partition(".")[0] not in others:
                yield name, member if isinstance(member, property) else function


def entries(module_name: str) -> Iterator[tuple[str, str, Any]]:
    """Each public name, its signature and the object, with a class's members after it."""
    module = import_module(module_name)
    defined = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == module_name]
    for name in getattr(module, "__all__", [name for name in defined if name[0] != "_"]):
        thing = getattr(module, name)
        if (thing.__doc__ or "").startswith("Internal:"):
            continue
        yield name, _signature(thing), thing
        for member_name, member in _members(thing) if inspect.isclass(thing) else ():
            yield f"{name}.{member_name}", _signature(member), member


def _markdown(docstring: str) -> str:
    paragraphs = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        elif re.match(r"\w+:\n", paragraph):  # A section such as "Args:".
            title, items = paragraph.split("\n", 1)
            items = re.sub(r"(?m)^    ([*\w, ]+):", r"- `\1`:", items)
            paragraph = f"{title}\n\n" + re.sub(r"(?m)^ +", "  ", items)
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def _options() -> Iterator[str]:
    """A table of the options that `train` takes as keywords, and the command as flags."""
    yield "## Training options\n"
    yield _ABOUT_OPTIONS
    yield "| option | default | needs | meaning |\n|---|---|---|---|"
    general = with_defaults({"env": "any other"})
    for part in fields(Config):
        needs = ", ".join(f"`{name}={value!r}`" for name, value in part.metadata["needs"].items())
        default = (
            f"`{getattr(general, part.name)!r}`" if part.name != "env" else f"`{part.default!r}`"
        )
        choices = [each for each in get_args(part.type) if isinstance(each, str)]
        one_of = f" One of {', '.join(f'`{each}`' for each in choices)}." if choices else ""
        yield f"| `{part.name}` | {default} | {needs} | {part.metadata['help']}{one_of} |"
    yield ""


def page() -> str:
    parts = [_INTRODUCTION]
    for module_name in MODULES:
        parts.append(f"## `{module_name}`\n")
        for name, signature, thing in entries(module_name):
            if isinstance(thing, str):
                parts.append(f'### {name}\n\n`"{thing}"`\n')
            elif "." not in name:
                parts.append(f"### {name}\n\n`{name}{signature}`\n\n{_markdown(thing.__doc__)}\n")
            elif thing.__doc__:
                parts.append(f"**`{name}{signature}`**\n\n{_markdown(thing.__doc__)}\n")
    return "\n".join([*parts, *_options()])


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
