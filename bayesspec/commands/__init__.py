"""What the `bayesspec` command runs: thin layers over the library."""

import bayesspec.models  # noqa: F401  (first, for the reason that it gives)
