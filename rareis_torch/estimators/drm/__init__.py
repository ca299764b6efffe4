"""`DRM`, the default estimator for a black-box loss. Start with `estimator`, which shows the algorithm.

    estimator        the formulas, and the choice of a run for the kind of model
    run              one round from top to bottom
    state            what a run knows between rounds, and the fit of its surrogates
    initial_design   the first round's points
    influence        each measure's influence function under the surrogates' error
    proposal         subset simulation on the surrogates, and the mixture that is fitted to its particles
    acquisition      the points of later learning rounds
    pools            the check of that proposal, and the pool of candidates that follows from it
    final_sample     the stratified subsample and its weights
    review           checks after the calls, which widen the interval or warn
    safety_net       subset simulation on the model itself, for a rare tail that no surrogate can locate
    scenario_set     the same method for a fixed set of scenarios
    nested           the method for a model with an inner simulation
    worst_case       the method for the worst case over a Wasserstein ball
    settings         the tuning numbers

`schedule`, `warm_start` and `failed_calls` stand beside that plain path.
"""

from rareis_torch.estimators.drm.estimator import DRM

__all__ = ["DRM"]
