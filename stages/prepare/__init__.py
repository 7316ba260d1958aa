"""From the inputs to aligned frames and patches."""
