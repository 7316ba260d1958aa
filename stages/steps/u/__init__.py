"""Steps that find the sharp picture for given PSFs."""
