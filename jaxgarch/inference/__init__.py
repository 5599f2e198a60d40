"""One method to a file: validate, run the core through the engine, label the result."""
