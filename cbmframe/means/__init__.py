"""The statistics of means: arrays in, frozen records out. Nothing here reads a frame or label."""
