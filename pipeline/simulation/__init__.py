"""Scenes, blurs and cameras drawn at random, to train on and to measure with.

Pictures are arrays (y, x, c). Nothing here uses the operators that restore them.
"""
