name: butterworth
