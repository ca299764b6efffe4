"""Ready-made problems, and the loading of a user's own."""
