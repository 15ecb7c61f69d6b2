"""Hassan, Ali and Eladawy 2008: Morlet amplitudes, their spectra, and Fisher's criterion."""

import numpy as np

from bcinet.functional.features import morlet_wavelet
from bcinet.layers.spectral import MORLET_WAVELETS
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.reproduce import Paper

_COUNTS = range(1, 11)
_DRAWN_AT = 512.0


def _wavelet() -> list[Picture]:
    real, imaginary = morlet_wavelet(*MORLET_WAVELETS[0], _DRAWN_AT).numpy()
    seconds = ((np.arange(len(real)) - len(real) // 2) / _DRAWN_AT).tolist()
    shape = plots.lines(
        {"real": (seconds, real / real.max()), "imaginary": (seconds, imaginary / real.max())},
        "seconds",
        "relative size",
    )
    hertz = np.fft.fftfreq(4096, 1 / _DRAWN_AT)[:320]
    spectra = {}
    for centre, eigenfrequency in MORLET_WAVELETS:
        real, imaginary = morlet_wavelet(centre, eigenfrequency, _DRAWN_AT).numpy()
        spectra[f"{centre:g} Hz"] = (
            hertz.tolist(),
            np.abs(np.fft.fft(real + 1j * imaginary, 4096))[:320],
        )
    return [
        Picture("figure_3_wavelet", "Figure 3: the wavelet at 10 Hz", shape),
        Picture(
            "figure_3_spectrum",
            "Figure 3: the wavelets' spectra",
            plots.lines(spectra, "frequency (Hz)", "gain"),
        ),
    ]


def sections(paper: Paper) -> list[Section]:
    accuracies, counts, curves = [], [], {}
    published = paper.published.get("table_4")
    for subject in paper.each_subject():
        partition, training = paper.partition(subject), paper.partition(subject, protocol="cv")
        scores = paper.scores(partition, {})
        measured = [100 * value for value in (scores["accuracy"], *scores["accuracy_interval"])]
        accuracies.append(
            [subject, *measured, *map(float, published[subject] if published else ())]
        )
        for part, trials in (("training", partition.train), ("test", partition.test)):
            if trials is not None:
                sizes = np.bincount(trials.y, minlength=len(trials.classes))
                counts += [
                    [subject, f"{trials.sfreq:g} Hz", part, name, int(size)]
                    for name, size in zip(trials.classes, sizes, strict=True)
                ]
        curves[f"subject {subject}"] = (
            _COUNTS,
            [100 * paper.scores(training, {"select.keep": n})["accuracy"] for n in _COUNTS],
        )

    columns = ["subject", "accuracy (%)", "95% from", "to"]
    if published:
        columns += ["published", "best that it cites"]
    caption = "Features are chosen on training trials only."
    result = Table("table_4", "Table IV: accuracy", columns, accuracies, caption)
    curve = Picture(
        "figure_4",
        "Figure 4: accuracy against features kept",
        plots.lines(curves, "features kept of each signal", "accuracy (%)"),
        "Cross-validated on the training trials. The paper tried these on its test trials.",
    )
    rows = [[name, *values] for name, (_, values) in curves.items()]
    numbers = Table("figure_4", "Figure 4 in numbers", ["features kept", *map(str, _COUNTS)], rows)
    columns = ["subject", "rate", "part", "class", "trials"]
    return [
        Section("Result", [result]),
        Section("Features", [curve, *_wavelet(), numbers]),
        Section("Data", [Table("tables_2_3", "Tables II and III: the trials", columns, counts)]),
    ]
