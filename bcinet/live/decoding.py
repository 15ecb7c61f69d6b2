"""Turning what a source brings into a decoder's ticks."""

from bcinet.deploy.commands import FILLING, Commands, Tick
from bcinet.deploy.conforming import Conformed
from bcinet.errors import InputError
from bcinet.live.feed import BEHIND, Break, Item
from bcinet.live.sources.base import Facts


class Decoding:
    """`misfit` says why the source's present facts do not suit the decoder."""

    def __init__(self, decoder: Commands) -> None:
        self.decoder, self._sfreq = decoder, decoder.sfreq
        self.misfit: str | None = None
        self._input: Conformed | None = None

    def take(self, item: Item) -> list[Tick]:
        if isinstance(item, Facts):
            return self._check(item)
        if isinstance(item, Break):
            return [self._interrupt(*item)]
        if self._input is None:
            # A line a second shows that the signal comes, and why it is of no use.
            before = int(self.decoder.time)
            self.decoder.interrupt(FILLING, item.signal.shape[1] / self._sfreq)
            return [self._interrupt(str(self.misfit))] * (int(self.decoder.time) > before)
        if item.stale:
            return [self._interrupt(BEHIND, item.signal.shape[1] / self._sfreq)]
        return self._input.push(item.signal)

    def _interrupt(self, why: str, seconds: float = 0.0) -> Tick:
        if self._input:
            return self._input.interrupt(why, seconds)
        return Tick(self.decoder.time, fault=why)

    def _check(self, facts: Facts) -> list[Tick]:
        self.decoder.interrupt(FILLING)
        self._input, self.misfit, self._sfreq = None, None, facts.sfreq
        try:
            self._input = Conformed(
                self.decoder, facts.channels, facts.sfreq, facts.unit, facts.name
            )
        except InputError as error:
            self.misfit = str(error)
            return [self._interrupt(self.misfit)]
        return []
