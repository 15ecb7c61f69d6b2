# A genetic algorithm chooses the channels, the band and the window.
name: ga
method: ga
