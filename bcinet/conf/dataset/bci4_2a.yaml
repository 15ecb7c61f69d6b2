name: bci4_2a
