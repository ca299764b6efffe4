# Conditional importance sampling, for a probability or expectation on a convex event.
name: cis
refine: true  # false is Algorithm 1 of Ahn and Zheng
