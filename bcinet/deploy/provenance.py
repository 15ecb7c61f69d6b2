"""See export.py."""

from bcinet.deploy.export import inherited, provenance

__all__ = ["inherited", "provenance"]
