"""Transitional."""

from bcinet.runs.runner import checked as checked
