name: physionet
