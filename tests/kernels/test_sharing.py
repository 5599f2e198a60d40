import jax
import jax.numpy as jnp
import numpy as np

from jaxgarch.kernels.sharing import sharing_work


def test_only_what_many_outputs_need_is_stored_and_no_value_changes():
    def outputs(x, count):
        shared = x * x + jax.nn.relu(x)
        return [shared + k for k in range(count)]

    x = jnp.linspace(-1, 1, 8)
    for count, stores in ((2, 0), (9, 1)):

        def shared(x, count=count):
            return sharing_work(lambda x: outputs(x, count), x)

        np.testing.assert_array_equal(shared(x), outputs(x, count))
        assert str(jax.make_jaxpr(shared)(x)).count(" div ") == stores
