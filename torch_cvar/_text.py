"""Reading users' own text, and writing it into a command, Markdown or a CSV file as text."""

import re
import shlex
from contextlib import suppress
from decimal import Decimal, DecimalException
from pathlib import Path

from torch_cvar._errors import OptionError

_MARKDOWN = re.compile(r"[\\`*\[\]<>&|#~\r\n]|(?<![^\W_])_|_(?![^\W_])")
_FORMULA_STARTS = "=", "+", "-", "@", "\t", "\r"


def read_text(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig")
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError:
        raise OptionError(f"{path} is not in UTF-8. Save it in that encoding") from None


def shell_command(*words: object) -> str:
    """One line that a shell reads back as these words."""
    return " ".join(_shell_word(str(word)) for word in words)


def _shell_word(word: str) -> str:
    if word.isprintable():
        return shlex.quote(word)
    data = word.encode(errors="surrogateescape")
    return (
        "$'"
        + "".join(chr(b) if chr(b).isalnum() and b < 128 else f"\\x{b:02x}" for b in data)
        + "'"
    )


def markdown_text(text: str) -> str:
    """Each character that Markdown could read as markup becomes an HTML entity."""
    return _MARKDOWN.sub(lambda found: f"&#{ord(found[0])};", text)


def csv_text(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    return "'" * text.startswith(_FORMULA_STARTS) + text


def typed_number(text: str) -> float:
    with suppress(ValueError, DecimalException):
        return float(Decimal(text.strip()[:-1]) / 100 if text.strip().endswith("%") else text)
    raise ValueError(f"must be a number, such as 0.05 or 5%, got {text!r}")
