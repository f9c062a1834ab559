"""One file for each model family, over the network that they share."""
