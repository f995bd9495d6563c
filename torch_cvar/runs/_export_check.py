"""Running an exported file on real observations, beside the policy that it was made from."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cvar._errors import OptionError, first_line
from torch_cvar.environments import named_values
from torch_cvar.policies import (
    CappedPolicy,
    ExportedFile,
    distribution_of,
    evaluating,
    file_inputs,
    memory_of,
    state_sizes,
)
from torch_cvar.rollouts import EpisodeSampler, GymnasiumPlayer, Request

_EPISODES, _LONGEST, _MOST_ROWS = 16, 1000, 256
_WHOLE_EPISODES = 4  # Of a policy with a memory, for which every step is checked.
_TOLERANCE = 1e-3  # For log-probabilities, and as a share of a quantity's range or size.
_MOST_ROUNDING = 1e-4  # Of an input's spread.


def _needs_double(values: Tensor, spread: Tensor | None) -> bool:
    """Whether single precision would blur an input that varies little for its size."""
    spread = values.std(0, correction=0) if spread is None else spread
    rounding = (values - values.float()).abs().amax(0)
    varies = (values != values[:1]).any(0)
    return bool((varies & (rounding > _MOST_ROUNDING * spread)).any())


def _drawn(distribution: Any, normals: np.ndarray) -> Tensor:
    try:
        return distribution.from_normals(torch.from_numpy(normals)).reshape(len(normals), -1)
    except NotImplementedError:
        raise OptionError(
            "cannot export sampled play of this policy, since its distribution is not normal and "
            "has no icdf(). Play it with Agent, or export its greedy play with --greedy"
        ) from None


class Examples:
    """Steps of sampled play, with the action that the file should give at each.

    Attributes:
        inputs: As the file takes them.
    """

    @torch.no_grad()
    def __init__(self, sampler: EpisodeSampler, max_steps: int | None, *, greedy: bool) -> None:
        policy, envs = sampler.policy, sampler.envs
        plain = GymnasiumPlayer(envs, policy, max_steps or _LONGEST)
        memory = memory_of(policy)
        steps = plain.recorded(Request(_WHOLE_EPISODES if memory else _EPISODES, 0))
        if memory is None:
            steps = steps.rows(slice(None, None, -(-len(steps.inputs) // _MOST_ROWS)))
        encoded = steps.inputs[:, : memory.columns.start] if memory else steps.inputs
        state = steps.state if getattr(policy, "uses_progress", False) else None
        self.inputs = file_inputs(
            envs.encoder, encoded.reshape(-1, *envs.encoder.shape), state, steps.masks
        )
        # A capped policy reads the return so far against its budget's spread, which may be small.
        own = {"return_so_far": policy.parts()[0].scale[-2]} if type(policy) is CappedPolicy else {}
        if memory and own:  # It also finds each reward from two returns.
            of_reward = policy.parts()[0].scale[memory.reward_column]  # type: ignore[operator]
            own = {"return_so_far": own["return_so_far"].minimum(of_reward)}
        for name, values in self.inputs.items():
            if values.is_floating_point() and not _needs_double(values, own.get(name)):
                self.inputs[name] = values.float()
        if memory:
            size = sum(state_sizes(memory, envs.actions))
            self.inputs["state"] = torch.zeros(len(encoded), size, dtype=torch.float64)
            self._episodes = steps.episodes
            self._played = torch.from_numpy(envs.actions.within_bounds(steps.actions.numpy()))
        with evaluating(policy):
            distribution = distribution_of(policy, envs.actions, *steps[:3])
        self._normals = None
        if greedy:
            # Rounding may choose either of two actions that tie.
            chosen, self._decided = distribution.mode, distribution.lead().numpy() > _TOLERANCE
        else:
            self._normals = np.random.default_rng(0).normal(
                size=(len(steps.inputs), envs.actions.width)
            )
            chosen, *nearby = (
                _drawn(distribution, self._normals + x) for x in (0, -_TOLERANCE, _TOLERANCE)
            )
            choices = slice(len(envs.actions.sizes))
            self._decided = (nearby[0] == nearby[1])[:, choices].all(1).numpy()
        actions = envs.actions.for_singles(chosen.numpy())
        self._wanted = np.array([[*named_values("", action).values()] for action in actions])
        self._allowed = np.hstack([self._slack(part[0], part[2]) for part in envs.actions.layout()])

    def check(self, contents: bytes, onnx: bool) -> None:
        try:
            run = ExportedFile(contents, onnx=onnx)
            if "state" in self.inputs:
                self._fill_states(run)
            first = {name: values[:1] for name, values in self.inputs.items()}
            alone = run(first, None if self._normals is None else self._normals[:1])[0]
            actions = np.concatenate([alone, run(self.inputs, self._normals)[0]])
            actions = actions.reshape(-1, len(self._allowed))
        except Exception as error:
            raise OptionError(
                f"the exported policy does not run, so it was not written: {first_line(error)}"
            ) from error
        if not np.isfinite(actions).all():
            raise OptionError(
                "the exported policy gives NaN, so it was not written. Its distribution has no "
                "mode on some observations: return one that has, such as a Normal, or a Beta "
                "with concentrations over 1"
            )
        rows = np.r_[0, : len(self._wanted)]
        wanted = self._wanted[rows]
        allowed = np.where(
            np.isfinite(self._allowed), self._allowed, _TOLERANCE * (1 + abs(wanted))
        )
        if (wrong := (abs(actions - wanted) > allowed).any(1) & self._decided[rows]).any():
            at = wrong.argmax()
            raise OptionError(
                f"the exported policy acts differently on {wrong.sum()} of {len(wrong)} real "
                f"observations, so it was not written: it gives {actions[at]} for {wanted[at]}. "
                "The policy must keep no state, and draw nothing at random in forward()"
            )

    def _fill_states(self, run: ExportedFile) -> None:
        """Take the file through each episode, with the actions that were played in its state."""
        states, steps = self.inputs["state"], self.inputs["step"]
        latest = states.new_zeros(_WHOLE_EPISODES, states.shape[1])
        for step in steps.unique():
            rows = (steps == step).nonzero()[:, 0]
            states[rows] = latest[episodes := self._episodes[rows]]
            normals = None if self._normals is None else self._normals[rows.numpy()]
            following = run({name: values[rows] for name, values in self.inputs.items()}, normals)
            latest[episodes] = torch.from_numpy(following[1])
            latest[episodes, -self._played.shape[1] :] = self._played[rows]

    @staticmethod
    def _slack(space: Any, first_choice: list[int] | None) -> np.ndarray:
        """How far off each of a space's values may be. It is infinite if they have no bounds."""
        if first_choice is not None:
            return np.zeros(int(np.prod(space.shape)))
        widths = np.ravel(space.high.astype(np.float64) - space.low)
        return np.where(widths < 1e30, _TOLERANCE * widths + (space.dtype.kind != "f"), np.inf)
