"""One declaration for each model family."""
