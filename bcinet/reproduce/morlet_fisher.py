"""Hassan, Ali and Eladawy 2008: Morlet amplitudes, their spectra, and Fisher's criterion."""

from collections.abc import Iterator

import numpy as np

from bcinet.functional.features import morlet_wavelet
from bcinet.layers.spectral import MORLET_WAVELETS
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.reproduce import Paper

_COUNTS = range(1, 11)
_DRAWN_AT = 512.0


def _wavelet() -> Iterator[Picture]:
    real, imaginary = morlet_wavelet(*MORLET_WAVELETS[0], _DRAWN_AT).numpy()
    seconds = (np.arange(len(real)) - len(real) // 2) / _DRAWN_AT
    parts = {"real": (seconds, real / real.max()), "imaginary": (seconds, imaginary / real.max())}
    drawing = plots.lines(parts, "seconds", "relative size")
    yield Picture("figure_3_wavelet", "Figure 3: the wavelet at 10 Hz", drawing)
    hertz, spectra = np.fft.fftfreq(4096, 1 / _DRAWN_AT)[:320], {}
    for centre, eigenfrequency in MORLET_WAVELETS:
        real, imaginary = morlet_wavelet(centre, eigenfrequency, _DRAWN_AT).numpy()
        spectra[f"{centre:g} Hz"] = hertz, np.abs(np.fft.fft(real + 1j * imaginary, 4096))[:320]
    drawing = plots.lines(spectra, "frequency (Hz)", "gain")
    yield Picture("figure_3_spectrum", "Figure 3: the wavelets' spectra", drawing)


def sections(paper: Paper) -> list[Section]:
    accuracies, counts, curves = [], [], {}
    published = paper.published.get("table_4")
    for subject in paper.each_subject():
        partition, training = paper.partition(subject), paper.partition(subject, protocol="cv")
        scores = paper.scores(partition, {})
        measured = [100 * value for value in (scores["accuracy"], *scores["accuracy_interval"])]
        stated = map(float, published[subject]) if published else ()
        accuracies.append([subject, *measured, *stated])
        for part, trials in (("training", partition.train), ("test", partition.test)):
            if trials is not None:
                sizes = np.bincount(trials.y, minlength=len(trials.classes))
                counts += [
                    [subject, f"{trials.sfreq:g} Hz", part, name, int(size)]
                    for name, size in zip(trials.classes, sizes, strict=True)
                ]
        by_count = (paper.scores(training, {"select.keep": count}) for count in _COUNTS)
        curves[f"subject {subject}"] = _COUNTS, [100 * run["accuracy"] for run in by_count]

    columns = ["subject", "accuracy (%)", "95% from", "to"]
    if published:
        columns += ["published", "best that it cites"]
    caption = "Features are chosen on training trials only."
    result = Table("table_4", "Table IV: accuracy", columns, accuracies, caption)
    drawing = plots.lines(curves, "features kept of each signal", "accuracy (%)")
    caption = "Cross-validated on the training trials. The paper tried these on its test trials."
    curve = Picture("figure_4", "Figure 4: accuracy against features kept", drawing, caption)
    rows = [[name, *values] for name, (_, values) in curves.items()]
    numbers = Table("figure_4", "Figure 4 in numbers", ["features kept", *map(str, _COUNTS)], rows)
    columns = ["subject", "rate", "part", "class", "trials"]
    return [
        Section("Result", [result]),
        Section("Features", [curve, *_wavelet(), numbers]),
        Section("Data", [Table("tables_2_3", "Tables II and III: the trials", columns, counts)]),
    ]
