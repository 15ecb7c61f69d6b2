"""An LSL amplifier for `test_lsl.py`: it sends a cued run at eight times its pace, until killed."""

import sys
import time

from scipy.signal import resample_poly

from bcinet.datasets.participant import CHANNELS, cued_run
from bcinet.live import lsl

if __name__ == "__main__":
    # It is `live.cued(1)`, whose module would take seconds to import torch.
    x = cued_run("run", [1], 0.8).signal
    pylsl, names, sfreq = lsl.library(False), list(CHANNELS), 128
    if "turned" in sys.argv:
        names, x, sfreq = names[::-1], resample_poly(x[::-1], 2, 1, axis=1), 256
    info = pylsl.StreamInfo("<b>cap</b> 'é'", "EEG", len(names), sfreq, "float32", "serial 1")
    info.set_channel_labels(names)
    outlet = pylsl.StreamOutlet(info)
    outlet.wait_for_consumers(120)
    for stop in range(sfreq // 4, x.shape[1], sfreq // 4):
        outlet.push_chunk(x[:, stop - sfreq // 4 : stop].T.tolist(), 1000 + stop / sfreq)
        time.sleep(1 / 32)
