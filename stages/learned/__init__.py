"""The finishing network: what it is shown, and running it. `pipeline/training` trains it."""
