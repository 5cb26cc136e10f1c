"""Where an input's bytes lie: on disk, in an archive or behind a URL."""
