import os
from pathlib import Path

# The tests compile many throwaway objectives, which do not belong in the user's own cache.
os.environ.setdefault(
    "SA_TOOLKIT_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled")
)
