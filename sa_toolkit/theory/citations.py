"""The five papers."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Citation:
    """A paper, and perhaps a place in it."""

    authors: str
    title: str
    place: str = ""

    def at(self, place: str) -> "Citation":
        """The same paper at a theorem, lemma or equation."""
        return replace(self, place=place)

    def __str__(self) -> str:
        return f'{self.authors}, "{self.title}"' + (f", {self.place}" if self.place else "")


WADA_FUJISAKI = Citation(
    "Wada and Fujisaki",
    "A Stopping Rule for Simultaneous Perturbation Stochastic Approximation",
)
VAKHITOV = Citation(
    "Vakhitov",
    "Finite Difference and Simultaneous Perturbation Stochastic Approximation "
    "with Fixed Step Sizes in Case of Multiplicative Noises",
)
HUTCHISON_SPALL = Citation(
    "Hutchison and Spall",
    "A Method for Stopping Nonconvergent Stochastic Approximation Processes",
)
WANG_CHONG = Citation(
    "Wang and Chong",
    "A Deterministic Analysis of Simultaneous Perturbation Stochastic Approximation",
)
LAUAND_MEYN = Citation(
    "Lauand and Meyn",
    "Global Convergence and Acceleration for Single Observation Gradient Free Optimization",
)
PAPERS = (WADA_FUJISAKI, VAKHITOV, HUTCHISON_SPALL, WANG_CHONG, LAUAND_MEYN)
