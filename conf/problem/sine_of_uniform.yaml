# Test model 5 of Bettels and Weber: x sin(2.5 pi x) of a uniform x.
name: sine_of_uniform
