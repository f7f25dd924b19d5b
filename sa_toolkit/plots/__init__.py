"""Functions that draw a result on given axes. Nothing here computes."""
