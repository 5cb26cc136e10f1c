"""Where each coarse pixel looks, and through what blur: co-registration and the PSF."""
