"""Lightning experiments, plots and the command line."""
