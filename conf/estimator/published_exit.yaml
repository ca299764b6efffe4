# The algorithm of Song and Fellouris.
name: sequential_exit
refine: false
mixture: null  # likely, leading, singles, pairs or full; null is the smallest that is proven efficient
max_steps: null  # where a path is given up, with a warning
