"""The data sets. Each file of conf/dataset/ names one of these classes."""
