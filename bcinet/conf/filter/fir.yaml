name: fir
