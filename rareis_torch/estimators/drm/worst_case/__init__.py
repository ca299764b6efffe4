"""`DRM` for the worst case of a black-box loss.

Start with `estimator`, which shows the algorithm:

    estimator   the rounds of a run
    surface     the surrogates as a function to climb: projections on a level, and steepest rays
    responses   each measure's worst moves, as the surrogates forecast them
    sources     the weighted sample, aimed at the outcomes that those moves start from
    adversary   the calls so far, the surrogates corrected by them, and their forecast of the answer
    moves       the calls at the ends of the moves
"""
