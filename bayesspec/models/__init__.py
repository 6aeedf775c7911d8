"""A folder for each model, and what they all share."""

# ArviZ 1 inspects the stack as it loads, which takes most of a second below many nested imports.
import bayesspec.runtime.compat  # noqa: F401
