"""An episode's id: all that it takes to play it again, and to see whether it came out the same."""

import re
import zlib
from typing import NamedTuple, Self

from torch_cvar.rollouts import Request

_FORM = re.compile(
    r"(b?)([gs])(\d+)-(\d+)-(n?)(\d+)-([0-9a-f]{4})(?:-w(\d(?:\.\d+)?(?:e-\d+)?))?"
    r"(?:-p(\d+)\.(\d+))?"
)


def _checksum(total: float, length: int) -> str:
    return f"{zlib.crc32(f'{total + 0.0:.9g} {length}'.encode()) % 2**16:04x}"


class BatchId(NamedTuple):
    """Which batch some episodes are."""

    seed: int
    episodes: int
    greedy: bool
    best: bool = False
    tail: float | None = None  # The alpha that a proposal of the conditions was fitted to.
    seeded_by_block: bool = False  # See `Request`. Other ids have an "n" before the position.
    positions: range | None = None  # Of the scenarios that it plays, among the environment's.

    def request(self) -> Request:
        return Request(
            self.episodes,
            self.seed,
            self.greedy,
            only_returns=True,
            seeded_by_block=self.seeded_by_block,
            positions=self.positions,
        )

    def id_of(self, index: int, total: float, length: int) -> str:
        play = "b" * self.best + "sg"[self.greedy]
        suffix = "" if self.tail is None else f"-w{self.tail!r}"
        suffix += f"-p{self.positions.start}.{self.positions.stop}" if self.positions else ""
        position = f"{'' if self.seeded_by_block else 'n'}{index}"
        return f"{play}{self.seed}-{self.episodes}-{position}-{_checksum(total, length)}{suffix}"


def is_id(value: object) -> bool:
    """Whether it has the form of an episode's id, as against a scenario."""
    return isinstance(value, str) and bool(_FORM.fullmatch(value.strip()))


class EpisodeId(NamedTuple):
    batch: BatchId
    position: int
    checksum: str

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _FORM.fullmatch(text.strip())
        if match is None or int(match[6]) >= int(match[4]) or not 0 < float(match[8] or 1) <= 1:
            raise ValueError(f"{text!r} is not an episode's id: `evaluate --worst 5` lists some")
        best, play, seed, episodes, numbered, position, checksum, tail, start, stop = match.groups()
        alpha = float(tail) if tail else None
        batch = BatchId(int(seed), int(episodes), play == "g", bool(best), alpha, not numbered)
        batch = batch._replace(positions=range(int(start), int(stop))) if start else batch
        return cls(batch, int(position), checksum)

    def matches(self, total: float, length: int) -> bool:
        return _checksum(total, length) == self.checksum
