"""
From a sweep to a paper's figure
================================

Compare bands and classifiers across subjects. The subjects are **simulated**; with real ones, give
paths such as ``"study/${subject}.fif"`` in the place of ``None``.
"""

import tempfile
from pathlib import Path

import bcinet

grid = {"subject": [1, 3, 7, 9], "band": ["8-14", "8-30"], "head": ["lda", "knn"]}
sweep = bcinet.sweep(grid, None, dataset="simulated", features="csp", workers=1)
sweep

# %%
# The table has a row for each job.

means = sweep.table.pivot_table("accuracy", index="band", columns="head")
print(f"Mean accuracy of the simulated subjects:\n{means.round(2)}")

# %%
# The figures are as wide as a journal's column. Change one as you like, and save it.

figure = sweep.plot("main_effects")
figure.savefig(Path(tempfile.mkdtemp(), "figure_1.pdf"))
