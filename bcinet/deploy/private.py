"""Keeping the writer's paths, and so often a user's name, out of an exported decoder."""

import json
import os
import pickle
import pickletools
import re
import struct
from pathlib import Path
from typing import Any

import torch

from bcinet import archives

_STRING_LITERAL = re.compile(r'"(?:[^"\\\n]|\\.)*"')
# Far quicker than reading a pickle, and enough to tell that most hold no path.
_MAYBE_PATH = re.compile(rb"/[\w.]|[A-Za-z]:\\|\\\\\w")


def _is_local_path(text: str) -> bool:
    path = Path(text)
    if not path.is_absolute() or len(path.parts) < 2:
        return False
    # Unlike Path's method, this one never raises.
    return os.path.exists(Path(*path.parts[:2]))  # noqa: PTH110


def _without_folders(text: str) -> str:
    """A path as its file's name. Other text, such as JSON or code, has its literals treated so."""
    if _is_local_path(text):
        return "" if os.path.isdir(text) else Path(text).name  # noqa: PTH112

    def literal(match: re.Match[str]) -> str:
        try:
            value = json.loads(match[0])
        except ValueError:
            return match[0]
        return json.dumps(_without_folders(value)) if _is_local_path(value) else match[0]

    return _STRING_LITERAL.sub(literal, text)


def _pickle_without_folders(content: bytes) -> bytes:
    """TorchScript's pickles have no frames or offsets, so a string may change its length."""
    pieces, done = [], 0
    for opcode, text, start in pickletools.genops(content):
        if opcode.name == "BINUNICODE" and (short := _without_folders(str(text))) != text:
            assert start is not None
            (length,) = struct.unpack_from("<I", content, start + 1)
            encoded = short.encode()
            header = pickle.BINUNICODE + struct.pack("<I", len(encoded))
            pieces += [content[done:start], header, encoded]
            done = start + len(header) + length
    return b"".join([*pieces, content[done:]])


def clean_torchscript(content: bytes) -> bytes:
    """Without the debug records, and without the folders of paths that a user's layer was given."""
    members = {k: v for k, v in archives.unpack(content).items() if not k.endswith(".debug_pkl")}
    for name, member in members.items():
        if name.endswith(".pkl") and _MAYBE_PATH.search(member):
            members[name] = _pickle_without_folders(member)
        elif name.endswith(".py") and _MAYBE_PATH.search(member):
            members[name] = _without_folders(member.decode()).encode()
    return archives.pack(members)


def clean_program(program: torch.export.ExportedProgram) -> None:
    """Remove each node's stack trace."""
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)


def clean_onnx(message: Any) -> None:
    """Remove the exporter's remarks from a model's protobuf, at any depth."""
    for field, value in message.ListFields():
        if field.name in ("metadata_props", "doc_string"):
            message.ClearField(field.name)
        elif field.message_type:
            for inner in [value] if hasattr(value, "ListFields") else value:
                clean_onnx(inner)
