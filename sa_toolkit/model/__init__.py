"""What is studied, as frozen values: problems, noise, gains, perturbations and methods."""
