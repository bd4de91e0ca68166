"""The small imperative layer in which the sampler is written."""
