"""Noise models: how a frame's variance depends on its level. One model a file."""
