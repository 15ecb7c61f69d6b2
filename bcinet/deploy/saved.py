"""See export.py."""

from bcinet.deploy.export import for_onnx

__all__ = ["for_onnx"]
