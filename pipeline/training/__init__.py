"""Training the finishing network: `python -m unsmear.pipeline.training --help`."""
