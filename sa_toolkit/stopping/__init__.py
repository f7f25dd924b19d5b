"""Stopping rules and diagnostics that read a path."""
