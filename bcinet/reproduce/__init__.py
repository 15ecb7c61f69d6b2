"""The four papers' studies. Each module has `study(paper)`, which gives a page's sections."""
