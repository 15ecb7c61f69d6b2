# The calibration of Mirnaziri et al. 2013. Its times count from 2 s before the cue.
name: paper
window: [0-5, 0-4, 0-3, 0-2, 0-1, 1-5, 1-4, 1-3, 1-2, 2-5, 2-4, 2-3, 3-5, 3-4, 4-5]
band: [8-30, 8-40, 8-50, 30-50]
hidden: 1-60
epochs: 1-100
stages: [hidden, epochs, window, band]
