"""`WaveletField` and `WaveletSpaceTime`: fields on empirical Haar wavelets."""
