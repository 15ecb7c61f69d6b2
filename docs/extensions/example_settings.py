"""How the gallery shows what an example prints."""

import logging
import warnings
from typing import Any


def _without_path(message: object, category: type, *place: object, **named: object) -> str:
    return f"{category.__name__}: {message}\n"


def reset(gallery_conf: dict[str, Any], file_name: str | None) -> None:
    # The theme's colour schemes turn on every library's log as they are imported.
    logging.getLogger().setLevel(logging.WARNING)
    warnings.formatwarning = _without_path
    # Each example says that already, and MOABB's use of h5py is no reader's concern.
    warnings.filterwarnings("ignore", ".*it is SIMULATED|Creating a dataset without")
