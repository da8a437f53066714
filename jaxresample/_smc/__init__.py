"""Sequential Monte Carlo: the resampling step, the filter and its genealogy."""
