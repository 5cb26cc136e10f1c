"""An output's tags and sidecar files."""
