import numpy as np
import pytest
from reference import (
    assert_uniform,
)

import jaxgarch as jg


@pytest.mark.slow
def test_the_permutation_test_is_exact_and_has_power(b):
    noise = np.random.default_rng(0).standard_cauchy((300, 40))
    assert_uniform(
        [round(5 * jg.homoskedasticity_test(y, m=5, seed=k).p_value) for k, y in enumerate(noise)],
        5,
    )
    assert jg.homoskedasticity_test(b, m=200).p_value == 1 / 200
