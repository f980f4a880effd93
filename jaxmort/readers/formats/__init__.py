"""One module for each kind of file. Each defines `FORMAT`, a `recognition.Format`, and is found by that alone."""
