# g is the distribution function of Beta(a, b).
name: beta
a: 0.5
b: 2.0
