"""Gymnasium environments in which the worst outcomes matter. Importing this registers them."""

import gymnasium

for _name, _location in (
    ("Tetris", "tetris.env"),
    ("Betting", "betting"),
    ("GuardedMaze", "guarded_maze"),
    ("Hedging", "hedging"),
):
    gymnasium.register(
        f"CVaR/{_name}-v0",
        entry_point=f"cvar_envs.{_location}:{_name}Env",
        vector_entry_point=f"cvar_envs.{_location}:{_name}VectorEnv",
    )
