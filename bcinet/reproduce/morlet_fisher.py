"""Hassan, Ali and Eladawy 2008: Morlet amplitudes, their spectra, and Fisher's criterion."""

import numpy as np

from bcinet.functional.spectral import morlet_wavelet
from bcinet.layers.spectral import MORLET_WAVELETS
from bcinet.report import plots
from bcinet.report.page import Picture, Section, Table
from bcinet.reproduce.study import Paper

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


def study(paper: Paper) -> list[Section]:
    accuracies, counts, curves = [], [], {}
    published = paper.published.get("table_4")
    for subject in paper.each_subject():
        trials, training = paper.trials(subject), paper.trials(subject, protocol="cv")
        scores = paper.scores(trials, {})
        ours = [100 * value for value in (scores["accuracy"], *scores["accuracy_interval"])]
        accuracies.append([subject, *ours, *map(float, published[subject] if published else ())])
        for part, own in (("training", trials.train), ("test", trials.test)):
            if own is not None:
                sizes = np.bincount(own.y, minlength=len(own.classes))
                counts += [
                    [subject, f"{own.sfreq:g} Hz", part, name, int(size)]
                    for name, size in zip(own.classes, sizes, strict=True)
                ]
        curves[f"subject {subject}"] = (
            _COUNTS,
            [100 * paper.scores(training, {"select.keep": n})["accuracy"] for n in _COUNTS],
        )

    columns = [
        "subject",
        "accuracy (%)",
        "95% from",
        "to",
        *(["published", "best that it cites"] if published else []),
    ]
    curve_rows = [[name, *values] for name, (_, values) in curves.items()]
    caption = "Cross-validated on the training trials. The paper tried these on its test trials."
    return [
        Section(
            "Result",
            [
                Table(
                    "table_4",
                    "Table IV: accuracy",
                    columns,
                    accuracies,
                    "Features are chosen on training trials only.",
                )
            ],
        ),
        Section(
            "Features",
            [
                Picture(
                    "figure_4",
                    "Figure 4: accuracy against features kept",
                    plots.lines(curves, "features kept of each signal", "accuracy (%)"),
                    caption,
                ),
                *_wavelet(),
                Table(
                    "figure_4",
                    "Figure 4 in numbers",
                    ["features kept", *map(str, _COUNTS)],
                    curve_rows,
                ),
            ],
        ),
        Section(
            "Data",
            [
                Table(
                    "tables_2_3",
                    "Tables II and III: the trials",
                    ["subject", "rate", "part", "class", "trials"],
                    counts,
                )
            ],
        ),
    ]
