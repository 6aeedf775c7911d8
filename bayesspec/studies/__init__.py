"""Work that fits a model many times, or sets fits side by side."""
