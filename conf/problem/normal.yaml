# Test model 1 of Bettels and Weber: a standard normal.
name: normal
