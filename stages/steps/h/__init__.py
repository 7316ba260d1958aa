"""Steps that find the PSFs for a given sharp picture."""
