"""One module a product: what its maker leaves to be known, beyond the file format."""
