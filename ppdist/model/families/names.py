"""The register of families. It imports nothing, so that `--help` can list them without waiting for NumPy and Numba."""

# Each family's name, which is also that of its module in this folder, with the name of its class there.
FAMILY_CLASSES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "negative_binomial": "NegativeBinomial",
    "multinomial": "Multinomial",
    "gamma": "Gamma",
    "tweedie": "Tweedie",
    "beta": "Beta",
    "student_t": "StudentT",
    "ordinal": "Ordinal",
}
