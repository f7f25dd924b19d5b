"""Theory against simulation: tables and verdicts. Nothing here draws."""
