"""Transitional."""

from bcinet.report.plots import roc_points as roc_points
