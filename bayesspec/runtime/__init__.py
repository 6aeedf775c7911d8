"""What every layer needs: threads, progress bars, warnings and version differences."""
