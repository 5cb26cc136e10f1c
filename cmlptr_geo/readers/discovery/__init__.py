"""Which products the given files hold, and how they belong together."""
