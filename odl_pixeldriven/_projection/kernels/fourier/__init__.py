"""The band-limited pixel, by the Fourier slice theorem."""
