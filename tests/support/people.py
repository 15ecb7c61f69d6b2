"""Small simulated people, each with their own cap, gain and drift."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bcinet.config import compose
from bcinet.pipeline.build import build_decoder
from bcinet.pipeline.engine import fit_decoders
from bcinet.transfer.sources import Group, Person
from bcinet.trials.folds import whole
from tests.support import signals

TANGENT = {"features": "tangent", "tangent.delays": 2}
KEYS = ("features=tangent", "tangent.delays=2")


def person(number, day=0, count=40, **more):
    """Only the effect of imagery is common to all people, and to a person's days."""
    trials = signals.trials(1000 * day + number, count, **more)
    gains = np.random.default_rng([number, day]).lognormal(number % 3, 0.4, len(trials.channels))
    return replace(trials, x=trials.x * gains[:, None].astype(np.float32))


def others(count=4, **more):
    return [person(number, **more) for number in range(1, count + 1)]


def fit(trials, group, **keys):
    people = [Person(str(n), lambda _, other=other: other) for n, other in enumerate(group)]
    spec = compose({"device": "cpu", "transfer": "others"} | keys)
    unfitted = build_decoder(spec.bound(people=Group(people, spec.dataset, [trials])))
    return fit_decoders(unfitted, trials, [whole(trials)])[0]


def accuracy(fitted, test):
    return float((fitted.probabilities(test).argmax(1) == test.y).mean())


def study(names="abcd"):
    """Writes two days of each person, and returns the keys that read them."""
    Path("study").mkdir(exist_ok=True)
    for number, name in enumerate(names):
        for day in (0, 1):
            signals.save(f"study/{name}_day{day + 1}.npz", person(number, day))
    return "dataset.train=study/${subject}_day1.npz", "dataset.test=study/${subject}_day2.npz"
