"""Which pixels to leave out: producers' quality layers and the user's mask."""
