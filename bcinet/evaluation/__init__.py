"""Protocols, scores and nested search."""
