"""The guided method: what detail the fine image offers, and how far to trust it."""
