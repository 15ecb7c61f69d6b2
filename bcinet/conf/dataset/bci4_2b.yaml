name: bci4_2b
