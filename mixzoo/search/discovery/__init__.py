"""Finding the classes that nobody labelled, or saying that one cannot tell."""
