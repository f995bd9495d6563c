"""`CVaR/Hedging-v0`: hedging a sold call, after Buehler et al., "Deep Hedging" (2019)."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode

from cvar_envs._batch import Games, GamesVectorEnv, Info, SingleGameEnv
from cvar_envs._streams import uniform

_DAY, _STRIKE = 1 / 250, 1.0  # A day is in years.
_ROUNDING = 1e-6  # How far a rescaled action may stray outside [0, 1].


class _HedgingGames(Games):
    def __init__(self, count: int, volatility: float, days: int, cost: float, fee: float) -> None:
        super().__init__(count)
        if isinstance(days, bool) or not isinstance(days, int | np.integer) or days < 1:
            raise ValueError(f"days must be a whole number of at least 1, got {days!r}")
        for name, value in ("volatility", volatility), ("cost", cost), ("fee", fee):
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be zero or more, got {value}")
        self._daily = volatility * math.sqrt(_DAY)
        self._days, self._cost, self._fee = days, cost, fee
        self._log_prices, self._days_left, self._holdings = np.zeros((3, count))
        self.action_space = spaces.Box(0, 1, (1,), np.float32)
        bounds = np.array([[-np.inf, 0, 0], [np.inf, days * _DAY, 1]], dtype=np.float32)
        self.observation_space = spaces.Box(*bounds)

    def checked(self, actions: Any, shape: tuple[int, ...]) -> np.ndarray:
        # Single precision, as in the observation: handing a holding back must be no trade.
        holdings = np.asarray(actions, dtype=np.float32)
        if holdings.shape not in (shape, (*shape, 1)):
            raise ValueError(f"expected actions of shape {(*shape, 1)}, got {holdings.shape}")
        if not (holdings.min() >= -_ROUNDING and holdings.max() <= 1 + _ROUNDING):
            raise ValueError(f"actions are holdings in [0, 1], got {holdings}")
        return holdings.clip(0, 1).astype(np.float64).reshape(-1)

    def start(self, games: np.ndarray, options: Info) -> None:
        self._log_prices[games], self._days_left[games], self._holdings[games] = 0, self._days, 0

    def play(self, games: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        size, turn = uniform(self.streams, games, 2).T  # Box and Muller's transform.
        noise = np.sqrt(-2 * np.log1p(-size)) * np.cos(2 * np.pi * turn)
        log_prices, days_left = self._log_prices[games], self._days_left[games] - 1
        before, traded = np.exp(log_prices), np.abs(actions - self._holdings[games])
        log_prices += self._daily * noise - self._daily**2 / 2
        self._log_prices[games], self._days_left[games] = log_prices, days_left
        self._holdings[games] = actions
        after, expired = np.exp(log_prices), days_left <= 0
        costs = self._cost * traded * before + self._fee * (traded > 0)
        payoff = expired * np.maximum(after - _STRIKE, 0)
        return actions * (after - before) - costs - payoff, expired, np.zeros(len(games), bool)

    def observe(self) -> tuple[Any, Info]:
        parts = [self._log_prices, self._days_left * _DAY, self._holdings]
        return np.array(parts, np.float32).T.copy(), {}


class HedgingEnv(SingleGameEnv):
    """One option. The action is the holding; the observation is (log price, years left, holding).

    Args:
        volatility: The price's, over a year.
        days: Trading days to expiry, of 250 in a year.
        cost: The share of a trade's value that it costs.
        fee: A fixed charge for each trade.
    """

    def __init__(
        self,
        render_mode: str | None = None,
        volatility: float = 0.2,
        days: int = 20,
        cost: float = 0.005,
        fee: float = 0.0,
    ) -> None:
        super().__init__(_HedgingGames(1, volatility, days, cost, fee), render_mode)


class HedgingVectorEnv(GamesVectorEnv):
    """Many options in one array."""

    def __init__(
        self,
        num_envs: int = 1,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        volatility: float = 0.2,
        days: int = 20,
        cost: float = 0.005,
        fee: float = 0.0,
    ) -> None:
        games = _HedgingGames(num_envs, volatility, days, cost, fee)
        super().__init__(games, render_mode, autoreset_mode)
