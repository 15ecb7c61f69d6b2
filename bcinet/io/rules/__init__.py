"""What every reader's recording passes through: a reader reports, and these rules decide."""

from collections.abc import Collection

from bcinet.errors import InputError, listing
from bcinet.io import units
from bcinet.io.options import DatasetOptions
from bcinet.io.recording import Recording
from bcinet.io.rules import channels, columns, samples, timing

UNTIMED = "its trials are taken to start at the cue (dataset.tmin)"


def complete(recording: Recording, options: DatasetOptions, needed: Collection[str] = ()) -> None:
    """Settle the channels, the rate and the cues, in place.

    `needed` channels stay in unless the file itself rules them out, because a decoder or another
    file has them.
    """
    channels.recognise(recording)
    channels.keep_eeg(recording, options, needed)
    samples.drop_repeats(recording, options)
    timing.settle(recording, options)
    columns.find_cues(recording, options)
    if options.tmin is not None:
        recording.tmin = options.tmin
    elif recording.is_cut and recording.tmin is None:
        recording.remarks.append(UNTIMED)
    if recording.is_cut and recording.sfreq and recording.tmin:
        tmin, seconds = recording.tmin, recording.n_times / recording.rate
        if abs(tmin) >= 100 and abs(tmin) > seconds:
            raise InputError(
                f"The trials of {recording.path} last {seconds:.3g} s, and start {tmin:g} s from "
                f"the cue. If that is milliseconds, give dataset.tmin={tmin / 1000:g}."
            )
    if options.unit:
        _state_unit(recording, options.unit)
    samples.check(recording)


def _state_unit(recording: Recording, text: str) -> None:
    unit = units.parse(text)
    if unit == units.UNKNOWN:
        raise InputError(f"dataset.unit={text} is not known. Choose from: {listing(units.VOLTS)}.")
    if recording.unit == units.UNKNOWN:
        recording.unit = unit
    elif recording.unit != unit:
        recording.remarks.append(f"it is read in {recording.unit}, so dataset.unit is not needed")
