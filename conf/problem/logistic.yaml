# Test model 6 of Bettels and Weber: a logistic loss, made from an exponential input.
name: logistic
