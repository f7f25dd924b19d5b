"""Theorems as SymPy values, and the calculators built on them. Nothing here simulates."""
