"""The compiled Monte Carlo simulator. Nothing here knows a theorem."""
