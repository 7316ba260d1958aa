"""Choosing between estimates, and deciding how far to trust them."""
