"""Plain formulas for the torch functions whose higher derivatives are wrong, missing or slow."""

from . import (
    activations,
    attention,
    convolution,
    densities,
    matrices,
    normalisation,
    recurrent,
    resampling,
    special,
)
from .entries import Table, as_exported

# Each stands in for its key, with the same arguments, while a user's function runs.
PLAIN: Table = {
    **activations.PLAIN,
    **attention.PLAIN,
    **convolution.PLAIN,
    **densities.PLAIN,
    **matrices.PLAIN,
    **normalisation.PLAIN,
    **recurrent.PLAIN,
    **resampling.PLAIN,
    **special.PLAIN,
}
PLAIN.update(as_exported(PLAIN))
