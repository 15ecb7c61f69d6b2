"""bcinet-live: start, teach and use a decoder on a page, or run a decoder without the page."""

import argparse
import math
import sys
from contextlib import ExitStack, redirect_stdout, suppress
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from bcinet import terminal, values
from bcinet.cli.file_options import keys_as_options
from bcinet.config import compose
from bcinet.errors import InputError, import_extra, listing

if TYPE_CHECKING:
    from bcinet.live.sources import Sources

# Faster than this, a browser could not show every cue.
_FASTEST_PAGE = 20
_FOLDERS_OFFERED = 20


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bcinet-live", description=__doc__)
    add = parser.add_argument
    add("decoder", nargs="?", type=Path, help="a self-paced decoder, to run without the page")
    add("--threshold", type=float, help="the evidence that a command needs (default: as trained)")
    add(
        "--outlets",
        action=argparse.BooleanOptionalAction,
        help="send probabilities and commands as LSL streams, which anyone on the network can read",
    )
    add = parser.add_argument_group("the source").add_argument
    add("--source", help="lsl, lsl:NAME, brainflow:BOARD[,KEY=VALUE...], file:PATH or simulated")
    add("--channels", help="names for its EEG channels, in its order; an empty one drops its own")
    add(
        "--config-board",
        action="append",
        default=[],
        metavar="COMMAND",
        help="send this to a BrainFlow board before it streams; give it once for each command",
    )
    add("--network", action="store_true", help="look for LSL streams on other machines too")
    add("--speed", type=float, default=1.0, help="of a file or the simulation; inf for no waiting")
    add("--sfreq", type=float, help="a file's samples a second, if it does not say")
    add("--seed", type=int, help="for the simulated participant, and the order of the cues")
    add = parser.add_argument_group("the page").add_argument
    add("--page", action="store_true", help="show the page although a decoder is given")
    add("--folder", type=Path, help="for recordings and decoders (default: a new one in outputs)")
    add(
        "--replay", action="store_true", help="check that the folder's runs give its decoders again"
    )
    add("--prior", type=Path, action="append", help="a prior.pt to offer for training")
    add("--port", type=int, help="on 127.0.0.1 (default: 8150, or else a free one)")
    add("--no-browser", action="store_true", help="only print the page's address")
    add = parser.add_argument_group("without the page").add_argument
    add("--wait", type=float, default=10.0, help="seconds for the source to appear (default: 10)")
    add("--seconds", type=float, help="stop after so many seconds of signal")
    return parser


def _check(parsed: argparse.Namespace, has_page: bool) -> None:
    if parsed.replay and (parsed.decoder or parsed.source or not parsed.folder):
        raise InputError("--replay takes a --folder, and neither a decoder nor a --source.")
    if parsed.speed != math.inf:
        values.positive("--speed", parsed.speed)
    if has_page and parsed.speed > _FASTEST_PAGE:
        raise InputError(f"The page takes a --speed of up to {_FASTEST_PAGE}. Give less.")
    kind = (parsed.source or ("" if has_page else "lsl")).partition(":")[0]
    if kind in ("lsl", "brainflow") and (parsed.speed != 1 or parsed.sfreq):
        raise InputError("An amplifier sets its own pace. Leave --speed and --sfreq out.")
    if not parsed.wait >= 0 or (parsed.seed or 0) < 0:
        raise InputError("--wait and --seed cannot be negative. Give 0 or more.")
    if parsed.threshold is not None:
        values.fraction("--threshold", parsed.threshold)
    if parsed.seconds is not None:
        values.positive("--seconds", parsed.seconds)
        if has_page:
            raise InputError("--seconds applies without the page. Give a decoder, and no --page.")
    given = [name for name in ("folder", "prior", "port") if getattr(parsed, name) is not None]
    if given and not has_page:
        raise InputError(f"Only the page takes {listing(f'--{n}' for n in given)}. Add --page.")
    if parsed.channels and has_page and not parsed.source:
        raise InputError("--channels names the channels of a --source. Give that too.")
    if parsed.config_board and kind != "brainflow":
        raise InputError("--config-board is for a board. Give --source brainflow:BOARD too.")


def _without_page(parsed: argparse.Namespace, sources: "Sources") -> None:
    from bcinet.live.decoding import Outlets, decode
    from bcinet.live.ways import imagined
    from bcinet.self_paced.decoder import CommandDecoder

    lines = sys.stdout
    # Standard output holds JSON and nothing else.
    with redirect_stdout(sys.stderr):
        decoder = CommandDecoder(parsed.decoder, threshold=parsed.threshold)
        routine = list(imagined(decoder.classes[:-1]).values())
        source = sources.make(
            *(parsed.source or "lsl", sources.names, routine),
            commands=sources.commands,
            needed=decoder.channels,
        )
        outlets = Outlets(decoder, parsed.network) if parsed.outlets else None
        with suppress(KeyboardInterrupt):
            decode(decoder, source, outlets, lines, parsed.wait, parsed.seconds or math.inf)


def _replay(path: Path) -> None:
    from bcinet.live.folder import Folder
    from bcinet.live.replay import replay

    differing = []
    for replayed in replay(Folder(path)):
        terminal.say(replayed.words)
        differing += [] if replayed.same else [replayed.run]
    if differing:
        raise InputError(f"The replay differs from what is stored for {listing(differing)}.")


def _with_page(parsed: argparse.Namespace, sources: "Sources") -> None:
    import_extra("aiohttp.web", "live", "The page")
    from bcinet.live.access import in_browser
    from bcinet.live.folder import Folder, earlier_folders
    from bcinet.live.server import show_page
    from bcinet.live.session import Session
    from bcinet.transfer import priors

    path = parsed.folder or Path("outputs", f"live-{datetime.now():%Y-%m-%d-%H-%M-%S}")
    if any(place.is_file() for place in (path, *path.parents)):
        raise InputError(f"--folder {path} is a file, or lies in one. Name a folder.")
    if "${" in str(path.absolute()):
        raise InputError(f"Training cannot work in {path.absolute()}. Name a --folder without ${{.")
    for prior in parsed.prior or ():
        priors.read(prior)
    earlier = [] if parsed.folder or parsed.decoder else earlier_folders()[:_FOLDERS_OFFERED]

    def ready(address: str) -> None:
        terminal.say(f"Open {address} in a browser. Ctrl+C stops bcinet-live.", "bold")
        terminal.say(f"Recordings and decoders go into {path}")
        if earlier:
            again = terminal.shell_command(["--folder", str(earlier[0])])
            terminal.say(f"To go on with the last person, choose them on the page, or give {again}")
        if sys.stdout.isatty() and not parsed.no_browser:
            stack.enter_context(in_browser(address))

    folder, *others = (Folder(place, parsed.prior or ()) for place in (path, *earlier))
    session = Session(folder, sources, bool(parsed.outlets), parsed.threshold, others)
    with ExitStack() as stack:
        show_page(session, parsed.decoder, parsed.port, ready)


def main() -> None:
    parsed = _parser().parse_args()
    has_page = parsed.page or not parsed.decoder
    with terminal.command(), keys_as_options():
        _check(parsed, has_page)
        if parsed.replay:
            return _replay(parsed.folder)
        from bcinet.live.sources import Sources, channel_names

        options = compose({"dataset.sfreq": parsed.sfreq}).dataset
        names = channel_names(parsed.channels)
        sources = Sources(
            options,
            parsed.network,
            parsed.speed,
            parsed.seed,
            parsed.source,
            names,
            parsed.config_board,
        )
        (_with_page if has_page else _without_page)(parsed, sources)
