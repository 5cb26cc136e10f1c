"""The frozen scene model, part by part, and how it turns a patch into a fused tile."""
