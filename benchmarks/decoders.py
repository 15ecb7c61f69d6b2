"""Training time for a subject of 2a's size, and one trial's latency on one thread."""

import io
import time

import numpy as np
import torch

from bcinet.config import compose
from bcinet.datasets.simulated import simulate
from bcinet.deploy.export import export
from bcinet.devices import one_thread
from bcinet.layers import SSA
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.trials.folds import whole
from benchmarks.measure import device, row, timed


def latencies(content: bytes, x: torch.Tensor, adapting: bool) -> np.ndarray:
    decoder, times, state = torch.jit.load(io.BytesIO(content)), [], None
    with one_thread(), torch.no_grad():
        for index in range(1020):
            trial, start = x[index % len(x)][None].contiguous(), time.perf_counter()
            if adapting:
                _, state = decoder.step(trial, state)
            else:
                decoder(trial)
            times.append(time.perf_counter() - start)
    # TorchScript optimises a module during its first calls.
    return 1000 * np.array(times[20:])


def run() -> None:
    seconds, trials = timed(lambda: (simulate(3, 1), simulate(3, 0))[1])
    row("simulating a subject", f"{seconds:.2f} s (target: 1 s)")
    x, y = (torch.from_numpy(array).to(device()) for array in (trials.crop(0.5, 3.5).x, trials.y))
    with one_thread():
        row(
            "SSA of 288 trials x 22 channels",
            f"{timed(lambda: SSA().fit(x, y))[0]:.2f} s (target: 1 s)",
        )
    for name, target in (("none", 0.5), ("best", 20)):
        start = time.perf_counter()
        (fitted,) = fit_decoders(
            build_decoder(compose({"experiment": name, "device": device()})),
            trials,
            [whole(trials)],
        )
        row(
            f"experiment={name}: training",
            f"{time.perf_counter() - start:.1f} s" + " (target: 20 s)" * (name == "best"),
        )
        span, content = fitted.span, export(fitted, trials, {}, [])["decoder.pt"]
        x = torch.from_numpy(trials.x[..., span.start : span.stop])
        for call, adapting in (("the plain call", False), ("step", True)):
            median, rare = np.percentile(latencies(content, x, adapting), [50, 99])
            row(
                f"  {call} on 22 x {len(span) / trials.sfreq:g} s: median, 99th percentile",
                f"{median:.2f} ms, {rare:.2f} ms (target: {target} ms)",
            )
