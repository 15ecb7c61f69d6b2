name: bci3_iiib
