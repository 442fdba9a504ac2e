"""From camera pixels to the values that the estimator fits."""
