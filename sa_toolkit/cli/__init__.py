"""The `sa-toolkit` command: it parses and prints."""
