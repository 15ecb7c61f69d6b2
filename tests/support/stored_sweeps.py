"""Folders of made-up results, for testing what a sweep's summary makes of given accuracies."""

import json
from itertools import product
from pathlib import Path

from bcinet.config.catalog import merged
from bcinet.config.composition import nested
from bcinet.report.page import Picture
from bcinet.report.sweep import statistics, write_summary
from bcinet.report.sweep.page import sweep_page
from bcinet.storage import as_rows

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


class Report:
    """A folder's summary, with a page that is neither drawn nor written. `out` is its sentences."""

    def __init__(self, folder, by=()):
        sweep, _, shown = write_summary(Path(folder), page=False, by=by)
        self.out = "\n".join(line for line in shown if isinstance(line, str))
        self.page = sweep_page(sweep, statistics.main_effects(sweep), by=by)
        self.methods = Path(folder, "methods.md").read_text("utf-8")
        self.figures = {item.name: item for item in self.page.items if isinstance(item, Picture)}

    def table(self, name):
        """The rows of its CSV file."""
        (table,) = (t for t in self.page.items if t.name == name and not isinstance(t, Picture))
        return as_rows(*table.csv)

    def draw(self, *names):
        """Each figure's first axes."""
        return [self.figures[name].drawing.draw().axes[0] for name in names]
