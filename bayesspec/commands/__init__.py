"""What the `bayesspec` command runs: thin layers over the library."""
