# Learn from the data set's other subjects too, as source subjects.
name: others
