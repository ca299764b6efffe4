# The estimator chooses. Every other option adds its own key, so surrogate=[linear,neural] offers both.
{}
