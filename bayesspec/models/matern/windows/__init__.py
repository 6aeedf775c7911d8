"""The generalized Whittle model as Matsuda (2013) published it."""
