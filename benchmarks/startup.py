"""What a command costs beyond its imports."""

from benchmarks.measure import process, row, train

JOBS = 9


def run() -> None:
    imports = process("-c", "import torch, lightning", repeats=3)
    first = train("subject=3", "band=8-40", repeats=3)
    row("import torch, lightning", imports)
    row(
        "train.py subject=3 band=8-40",
        f"{first}: {first.seconds - imports.seconds:.1f} s more (target: 3 s, 0.7 GB)",
    )
    for protocol in ("holdout", "cv"):
        keys = ("-m", "subject=3", "report=false", f"protocol={protocol}")
        one, many = (
            train(*keys, "band=" + ",".join(f"8-{30 + job}" for job in range(count)))
            for count in (1, JOBS)
        )
        row(
            f"each further job of a multirun, {protocol}",
            f"{(many.seconds - one.seconds) / (JOBS - 1):.2f} s (target: 1.5 s)",
        )
