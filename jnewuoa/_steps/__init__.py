"""Trust-region and geometry steps. Each knows a quadratic and a region, nothing more."""
