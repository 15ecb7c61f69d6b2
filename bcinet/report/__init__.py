"""Figures, tables and pages, made from stored runs. Nothing here needs torch."""
