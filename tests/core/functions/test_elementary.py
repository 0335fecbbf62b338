"""The vectorisable elementary functions, against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from ppdist.core.functions import elementary


@given(st.floats(-30, 30))
def test_elementary_functions(x):
    assert elementary.exp(5 * x) == pytest.approx(np.exp(5 * x), rel=1e-12)
    assert elementary.log1p_unit(np.exp(-abs(x))) == pytest.approx(np.log1p(np.exp(-abs(x))), rel=1e-13)
    assert elementary.normal_cdf(x / 2) == pytest.approx(special.ndtr(x / 2), rel=1e-9)
