"""The statistics: arrays in, frozen records out. Nothing here knows a frame."""
