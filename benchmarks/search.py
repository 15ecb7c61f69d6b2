"""The paper's calibration as a whole process, and grids of two sizes."""

from benchmarks.measure import row, train


def run() -> None:
    row("search=paper", f"{train('subject=3', 'search=paper')} (target: 30 s, 2 GB)")
    row("search=paper head=rbf", train("subject=3", "search=paper", "head=rbf"))
    row(
        "experiment=gamma_bands search=paper (nested cv)",
        train("subject=3", "search=paper", "experiment=gamma_bands"),
    )
    keys = (
        "subject=3",
        "features=csp",
        "report=false",
        "search.hidden=1-60",
        "search.epochs=1-100",
    )
    row("no search", train(*keys[:3]))
    for count in (2, 20):
        bands = ",".join(f"8-{25 + step}" for step in range(count))
        row(f"{count} bands x 60 widths x 100 epochs", train(*keys, f"search.band=[{bands}]"))
