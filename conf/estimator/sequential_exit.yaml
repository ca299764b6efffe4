# For the wrong exit of a random walk.
name: sequential_exit
refine: true  # false is the algorithm of Song and Fellouris
mixture: null  # likely, leading, singles, pairs or full; null is the smallest that is proven efficient
max_steps: null  # where a path is given up, with a warning
