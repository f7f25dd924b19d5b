"""Whole figures: each runs its study and lays out its panels."""
