"""The one front loop, on the device: normalize, aim, move, keep and converge."""
