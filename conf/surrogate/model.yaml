# For pivot_drm only: the model is its own surrogate, and is called far beyond the budget.
model: true
