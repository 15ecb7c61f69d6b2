# Learn from the data set's other subjects too.
name: others
