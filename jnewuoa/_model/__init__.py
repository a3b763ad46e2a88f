"""Points and matrices: the interpolation set, H, Q and their updates."""
