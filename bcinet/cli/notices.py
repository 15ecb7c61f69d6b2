"""The line that says a run fell back to simulated data."""

from bcinet.cli import shell
from bcinet.config import Settings
from bcinet.config.data_sets import choose_name, data_folder


def fallback_notice(settings: Settings) -> str | None:
    if settings.dataset.name != "auto" or choose_name(settings) != "simulated":
        return None
    words = ["dataset=bci4_2a"]
    words += [f"subject={settings.subject}"] * bool(settings.subject)
    words += [f"data_dir={settings.data_dir}"] * bool(settings.data_dir)
    return (
        f"SIMULATED data, since no dataset is named and {data_folder(settings)} has no bci4_2a. "
        f"To fetch the real set: {shell.train_command(words)}"
    )
