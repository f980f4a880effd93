"""The command line. Its modules load JAX and pandas only once a command runs, so that help is quick."""
