"""What a command costs beyond its imports."""

from benchmarks.measure import process, row, train


def run() -> None:
    imports = process("-c", "import torch, lightning", repeats=3)
    first = train("subject=3", "band=8-40", repeats=3)
    row("import torch, lightning", imports)
    row(
        "train.py subject=3 band=8-40",
        f"{first}: {first.seconds - imports.seconds:.1f} s more (target: 3 s, 0.7 GB)",
    )
