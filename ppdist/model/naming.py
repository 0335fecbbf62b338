"""The names of parameters and bands, as users see them."""

INTERCEPT = "Intercept"


def indexed(name: str, *labels: str | None) -> str:
    """A name with those of the labels that are not None: `sigma2`, `sigma2[oak]`, `beta[elev]` or `beta[oak,elev]`."""
    given = [label for label in labels if label is not None]
    return f"{name}[{','.join(given)}]" if given else name
