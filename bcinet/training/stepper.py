"""Torch's optimizers through their functions, for the stacked loop.

The classes import torch's compiler, which takes longer than all the rest of a default run's fit.
"""

from typing import Any

import torch
from torch.optim.adam import adam
from torch.optim.adamw import adamw
from torch.optim.sgd import sgd


class Stepper:
    """`groups` are as for a torch optimizer, each with `params` and `weight_decay`."""

    def __init__(
        self, groups: list[dict[str, Any]], method: str, lr: float, momentum: float
    ) -> None:
        self.groups, self.method, self.lr, self.momentum = groups, method, lr, momentum
        self.fused = groups[0]["params"][0].device.type != "mps"
        self.states = [self._initial_state(group["params"]) for group in groups]

    def _initial_state(self, parameters: list[torch.Tensor]) -> dict[str, Any]:
        if self.method == "sgd":
            return {
                "momentum_buffer_list": [None] * len(parameters),
                "momentum": self.momentum,
                "dampening": 0.0,
                "nesterov": False,
            }
        device = parameters[0].device if self.fused else "cpu"
        return {
            "exp_avgs": [torch.zeros_like(parameter) for parameter in parameters],
            "exp_avg_sqs": [torch.zeros_like(parameter) for parameter in parameters],
            "max_exp_avg_sqs": [],
            "state_steps": [
                torch.zeros((), dtype=torch.float32, device=device) for _ in parameters
            ],
            "amsgrad": False,
            "beta1": 0.9,
            "beta2": 0.999,
            "eps": 1e-8,
        }

    @torch.no_grad()
    def step(self) -> None:
        update: Any = {"adam": adam, "adamw": adamw, "sgd": sgd}[self.method]
        for group, state in zip(self.groups, self.states, strict=True):
            parameters = group["params"]
            update(
                parameters,
                [parameter.grad for parameter in parameters],
                lr=self.lr,
                weight_decay=group["weight_decay"],
                maximize=False,
                fused=self.fused,
                **state,
            )
