"""The catalogue of laws. Each `Law` that a module here binds to its own name is built in."""
