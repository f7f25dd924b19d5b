"""One run of a method on a function of the user."""
