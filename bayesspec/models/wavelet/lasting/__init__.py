"""The default model of `WaveletSpaceTime`: a lasting and a changing effect for every cell."""
