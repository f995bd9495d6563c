"""Reading costs from each step's info."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from cvar_envs.wrappers import as_number
from torch_cvar._costs import Cost
from torch_cvar._errors import EnvError, NotFiniteError
from torch_cvar._options import nearest
from torch_cvar.environments._observations import as_array

PATIENCE = 5000  # Steps in which a cost must appear.
_MOST_LISTED = 30  # Keys, in a message.


class CostReader:
    """It gives a row for each copy, with a column for each cost. An absent key counts as zero.

    Attributes:
        absent: The costs that some step has left out.
    """

    def __init__(self, costs: Iterable[Cost] = ()) -> None:
        self.costs, self.absent, self._keys = list(costs), set[str](), set[str]()
        self.names = [cost.name for cost in self.costs]

    def __len__(self) -> int:
        return len(self.names)

    def put_first(self, names: Sequence[str]) -> None:
        """Those that a policy reads, in its own order."""
        known = {name: Cost(name) for name in names} | {cost.name: cost for cost in self.costs}
        self.costs, self.names = [*known.values()], [*known]

    @property
    def unseen(self) -> list[str]:
        return [name for name in self.names if name not in self._keys]

    @property
    def seems_misspelt(self) -> bool:
        return any(nearest(name, self._keys - {*self.names}) for name in self.unseen)

    def note(self, keys: Iterable[Any]) -> None:
        """That these have appeared."""
        self._keys.update(key for key in keys if isinstance(key, str))

    def check_seen(self) -> None:
        if unseen := self.unseen:
            keys = sorted(key for key in self._keys if not key.startswith("_"))
            listed = ", ".join(map(repr, islice(keys, _MOST_LISTED))) or "no keys"
            raise EnvError(
                f"the cost {unseen[0]!r} never appeared in a step's info, which had {listed}"
                f"{nearest(unseen[0], keys)}. If it is only rare, give it as 0 at the other steps"
            )

    def of_singles(self, infos: Sequence[Mapping[str, Any]]) -> np.ndarray:
        if self.unseen:
            self.note(key for info in infos for key in info)
        return np.array([self._of_singles(name, infos) for name in self.names]).T

    def of_batch(self, info: Any, played: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """From a vector environment's. Copies that have not `played` a step have no costs."""
        if isinstance(info, list | tuple):
            return self._of_rows(info, played, ended)
        info = info or {}
        if (final := info.get("final_info")) is None:
            return self._of_columns(info, played)
        # Under same-step autoreset, an ended copy's info is already that of its next episode.
        if isinstance(final, Mapping):
            last = self._of_columns(final, played & ended)
        else:
            last = self._of_rows([each or {} for each in final], played & ended, ended)
        return self._of_columns(info, played & ~ended) + last

    def _of_singles(self, name: str, infos: Sequence[Mapping[str, Any]]) -> np.ndarray:
        if name not in self.absent and not all(name in info for info in infos):
            self.absent.add(name)
        return _numbers(name, [info.get(name, 0) for info in infos])

    def _of_rows(self, infos: Sequence[Any], played: np.ndarray, ended: np.ndarray) -> np.ndarray:
        costs, copies = np.zeros((len(played), len(self))), np.flatnonzero(played).tolist()
        rows = [infos[at].get("final_info", infos[at]) if ended[at] else infos[at] for at in copies]
        costs[copies] = self.of_singles(rows)
        return costs

    def _of_columns(self, info: Mapping[str, Any], played: np.ndarray) -> np.ndarray:
        if self.unseen:
            self.note(key for key in info if key not in ("final_info", "final_obs"))
        costs, count = np.zeros((len(played), len(self))), np.count_nonzero(played)
        for column, name in enumerate(self.names):
            given = played & as_array(info.get(f"_{name}", name in info)).astype(bool)
            if (found := np.count_nonzero(given)) < count:
                self.absent.add(name)
            if found:
                if np.shape(values := as_array(info[name]))[:1] != played.shape:
                    raise EnvError(f"the cost {name!r} must have one number for each copy")
                costs[given, column] = _numbers(name, values[given])
        return costs


def _numbers(name: str, values: Any) -> np.ndarray:
    try:
        numbers = np.asarray(values)
    except (TypeError, ValueError, RuntimeError):
        numbers = None
    if numbers is None or numbers.dtype.kind not in "biuf" or numbers.ndim != 1:
        numbers = np.array([_number(name, value) for value in values])
    if not np.isfinite(numbers).all():
        raise NotFiniteError(
            f"the environment gave a cost {name!r} that is NaN or infinite: look in its step() for "
            "a division by zero, an overflow or missing data"
        )
    return numbers.astype(np.float64, copy=False)


def _number(name: str, value: Any) -> float:
    try:
        return as_number(value)
    except ValueError:
        raise EnvError(
            f"the cost {name!r} must be one number at each step, got {value!r:.100}"
        ) from None
