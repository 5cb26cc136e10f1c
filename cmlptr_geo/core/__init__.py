"""What every layer shares: bands, grids, tiles, patches and the labelled array."""
