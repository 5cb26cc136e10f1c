"""One model for a whole scene: fitted to a sample, and applied to each tile."""
