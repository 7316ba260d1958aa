"""The optimisation: its loss, its steps, its checkpoints and its validation."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...stages.errors import InputError
from ...stages.model import Array
from .muon import Muon
from .network import Finisher
from .store import batch_of

_BATCH = 8
_RATE, _WEIGHT_DECAY = 1e-3, 0.1
_WARM_UP = 150  # steps
_COOL_DOWN = 0.7  # the share of the steps over which the rate falls to 0
# A crop's error counts as if it were larger by this share of its whole pair's, and by this floor.
# Else the loss would dwell on blank crops, whose PSNR can rise without bound.
_SHARE_OF_PAIR, _ERROR_FLOOR = 0.5, 3e-5
# At first the floor is higher. Else the fear of harming sharp crops would close the gates for good.
_FIRST_FLOOR, _FLOOR_STEPS = 1e-3, 6000
_HARM = 0.5  # dB


@dataclass(frozen=True)
class Score:
    """Mean PSNRs of one situation's pairs."""

    situation: str
    pairs: int
    frame: float
    classical: float
    learned: float
    harmed: int
    """The pairs that end more than 0.5 dB below their frame."""

    @classmethod
    def of(cls, situation: str, frame: Array, classical: Array, learned: Array) -> Self:
        harmed = int((learned < frame - _HARM).sum())
        return cls(situation, len(frame), frame.mean(), classical.mean(), learned.mean(), harmed)


class Trainer:
    """A network and its optimisers. Each step follows from the seed and its own number alone."""

    def __init__(self, seed: int, steps: int) -> None:
        torch.manual_seed(seed)
        self.seed, self.steps, self.done = seed, steps, 0
        self.network = network = Finisher()
        heads = {head.weight for head in network.heads}
        hidden = {p: None for p in network.parameters() if p.ndim == 2 and p not in heads}
        others = [p for p in network.parameters() if p not in hidden]
        self._optimisers = [
            Muon(list(hidden), _WEIGHT_DECAY),
            torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0),
        ]

    def step(self, pairs: Sequence[Array]) -> float:
        """Learn from one batch, and give its loss: the negative of a PSNR."""
        rng = np.random.default_rng([self.seed, self.done])
        batch = batch_of([pairs[n] for n in rng.integers(len(pairs), size=_BATCH)], rng)
        floor = _SHARE_OF_PAIR * np.minimum(batch["frame_error"], batch["classical_error"])
        floor += _FIRST_FLOOR * (_ERROR_FLOOR / _FIRST_FLOOR) ** min(self.done / _FLOOR_STEPS, 1)
        loss = 10 * (self._errors(batch) + torch.from_numpy(floor)).log10().mean()
        self.network.zero_grad()
        torch.autograd.backward(loss)
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1)
        for optimiser in self._optimisers:
            for group in optimiser.param_groups:
                group["lr"] = _RATE * min(
                    (self.done + 1) / _WARM_UP, _cooling(self.done, self.steps)
                )
            optimiser.step()
        self.done += 1
        return loss.item()

    def validate(self, pairs: Sequence[Array]) -> list[Score]:
        """The score of each situation, and last that of all."""
        with torch.no_grad():
            learned = [self._errors(batch_of([pair])).item() for pair in pairs]
        errors = [[pair[name] for pair in pairs] for name in ("frame_error", "classical_error")]
        psnr = -10 * np.log10(np.vstack([errors, learned]).clip(_ERROR_FLOOR))
        situations = np.array([pair["situation"] for pair in pairs])
        groups = {str(name): psnr[:, situations == name] for name in np.unique(situations)}
        return [Score.of(name, *own) for name, own in (groups | {"all": psnr}).items()]

    def save(self, path: Path) -> None:
        states = [self.network.state_dict(), *(each.state_dict() for each in self._optimisers)]
        torch.save((self.done, self.steps, states), draft := path.with_suffix(".partial"))
        draft.replace(path)

    def resume(self, path: Path) -> None:
        """Go on from a checkpoint. The number of steps may change until the rate begins to fall."""
        self.done, steps, (weights, *states) = torch.load(path)
        if _cooling(self.done, steps) != _cooling(self.done, self.steps):
            raise InputError(
                f"{path} is too far into a run of {steps} steps to become one of {self.steps}. "
                f"Give --steps {steps}, or delete that file."
            )
        self.network.load_state_dict(weights)
        for optimiser, state in zip(self._optimisers, states, strict=True):
            optimiser.load_state_dict(state)

    def _errors(self, batch: dict[str, Array]) -> Tensor:
        """Each pair's mean squared error after the network."""

        def tensor(name: str) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(batch[name])).float().permute(0, 3, 1, 2)

        change = self.network(tensor("planes"), tensor("conditions"))
        error: Tensor = (tensor("contrast") * change - tensor("wanted")) * tensor("colours")
        return error.square().sum(1).mean((1, 2))


def _cooling(done: int, steps: int) -> float:
    """The share of the full rate that is left after `done` steps."""
    return min(1, (1 - done / steps) / _COOL_DOWN)
