"""Folders of made-up results, for testing what a sweep's summary makes of given accuracies."""

import json
from itertools import product
from pathlib import Path

from bcinet.config.catalog import merged
from bcinet.config.composition import nested

_STORED = Path(__file__).parents[1] / "stored/format_1/results.json"


def write(accuracy, subjects=6, **swept):
    """`accuracy(subject, **values)` is in percent, or None for a job that is missing.

    It may also be a dict of the fields that the job's results get.
    """
    template = json.loads(_STORED.read_text()) | {"search": None, "inputs": {}}
    for number, (subject, *values) in enumerate(product(range(subjects), *swept.values())):
        keys = dict(zip(swept, values, strict=True))
        if (score := accuracy(subject, **keys)) is not None:
            facts = score if isinstance(score, dict) else {"accuracy": score / 100}
            facts = facts | {"subject": str(subject + 1)}
            record = template | facts | {"config": merged(template["config"], nested(keys))}
            Path(f"sweep/{number}").mkdir(parents=True)
            Path(f"sweep/{number}/results.json").write_text(json.dumps(record))
    return Path("sweep")
