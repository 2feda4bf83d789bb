"""Times the library against hand-written code. Run `python -m benchmarks --help`."""
