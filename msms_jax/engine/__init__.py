"""The compiled sampler, its devices and its starts. Every command steps through it."""
