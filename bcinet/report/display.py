"""A page from Python: in a notebook's cell, as figures of pyplot, and in an `mne.Report`."""

from abc import ABC, abstractmethod
from functools import partial
from itertools import chain, count
from typing import TYPE_CHECKING, Any

from bcinet.errors import InputError

if TYPE_CHECKING:
    import mne
    from matplotlib.figure import Figure

    from bcinet.report.page import Item, Page


def _release(figure: "Figure", **_: object) -> None:
    """The inline backend shows each open figure as a cell ends, even one that the cell showed."""
    from matplotlib import pyplot

    if "inline" in pyplot.get_backend():
        pyplot.close(figure)


def _in_pyplot(figure: Any) -> "Figure":
    from matplotlib import pyplot

    # Before Matplotlib 3.11, pyplot adopts a figure only from what it takes for its class.
    adopt: Any = lambda *_, **__: figure  # noqa: E731
    pyplot.figure(FigureClass=adopt)
    # IPython calls this whenever it displays the figure, and then draws it as any other.
    figure._repr_mimebundle_ = partial(_release, figure)
    return figure


class HasPage(ABC):
    """What a run's and a sweep's results can do with their page."""

    @abstractmethod
    def _page(self) -> "Page": ...

    @abstractmethod
    def _main_items(self, page: "Page") -> list["Item | None"]:
        """The few tables and figures that a notebook's cell shows."""

    def _repr_html_(self) -> str | None:
        page = self._page()
        return page.as_cell(self._main_items(page))

    @property
    def figure_names(self) -> list[str]:
        """The names that `plot` takes, in the order of the page."""
        return list(self._page().pictures)

    def plot(self, name: str) -> "Figure":
        """Draw one of the page's figures.

        Parameters
        ----------
        name : str
            One of `figure_names`, which are also those of the SVG files in ``report_figures/``.

        Returns
        -------
        figure : matplotlib.figure.Figure
            A new figure of pyplot's, 85 mm wide at 200 dpi. A notebook shows it by itself, and a
            script with ``plt.show()``. ``plt.close(figure)`` frees it.

        Raises
        ------
        InputError
            If the page has no such figure. The message lists those that it has.

        Examples
        --------
        >>> import bcinet
        >>> results = bcinet.evaluate(None, dataset="simulated", head="lda")
        >>> figure = results.plot("confusion")
        >>> figure.axes[0].get_xlabel()
        'predicted'
        """
        return _in_pyplot(self._page().figure(str(name)))

    def add_to_report(self, report: "mne.Report", title: str | None = None) -> None:
        """Add the whole page to an MNE report, as one section with the tag ``bcinet``.

        Parameters
        ----------
        report : mne.Report
            The report, which is changed in place.
        title : str | None
            The section's title, by default the page's. If the report has that title already, a
            number is added.

        Examples
        --------
        >>> import bcinet, mne
        >>> results = bcinet.evaluate(None, dataset="simulated", head="lda")
        >>> report = mne.Report(verbose=False)
        >>> results.add_to_report(report, "Decoding")
        >>> results.add_to_report(report, "Decoding")
        >>> report.get_contents()[0]
        ['Decoding', 'Decoding (2)']
        """
        import mne

        if not isinstance(report, mne.Report):
            raise InputError(
                f"add_to_report takes an mne.Report, and was given a {type(report).__name__}. Make "
                "one with mne.Report(), and write it afterwards with its save."
            )
        page, taken = self._page(), report.get_contents()[0]
        title = str(title or page.title)
        # MNE would merge two sections of one title.
        titles = chain([title], (f"{title} ({number})" for number in count(2)))
        section = next(text for text in titles if text not in taken)
        style, blocks = page.as_blocks()
        report.add_custom_css(style)
        for heading, html in blocks:
            report.add_html(html, heading, section=section, tags=("bcinet",))
