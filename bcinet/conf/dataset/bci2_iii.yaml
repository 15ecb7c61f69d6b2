name: bci2_iii
