# A few windows, bands, widths and numbers of epochs.
name: quick
window: [0.5-2.5, 0.5-3.5, 1-4, 0-2]
band: [8-30, 8-14, 14-30, 8-40]
hidden: [5, 10, 20, 40]
epochs: [10, 20, 30, 50, 75, 100]
stages: [[window, band], [hidden, epochs]]
