"""The resampling step and the particle filter. Begin reading at `loop.step`."""
