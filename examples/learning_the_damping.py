"""
Learning the damping
====================

Given pairs of true models and their noisy data, gradient descent finds the damping that recovers them best. The solve
is an ordinary layer of the graph. The models here are white noise, so the right answer is the noise over the signal.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import xinv

generator, noise = np.random.default_rng(0), 0.2
G = jnp.asarray(np.exp(-(np.subtract.outer(np.arange(60), np.arange(60)) ** 2) / 8) / 3)
models = jnp.asarray(generator.standard_normal((60, 200)))
data = G @ models + noise * generator.standard_normal(models.shape)


@jax.jit
@jax.value_and_grad
def log_error(log_damp):
    """Of all 200 models, which are solved together."""
    return jnp.log(jnp.mean((xinv.lsqr(G, data, damp=jnp.exp(log_damp)).x - models) ** 2))


log_damp, path = jnp.log(3.0), []
for _ in range(30):
    value, slope = log_error(log_damp)
    path.append((np.exp(log_damp), np.exp(value)))
    log_damp -= 4 * slope
print(f"Learnt {np.exp(log_damp):.3f}, where theory gives {noise}")

plt.semilogx(*np.transpose(path), "o-")
plt.axvline(noise, color="0.6", linestyle="--")
plt.gca().set(xlabel="damping", ylabel="mean squared error")
plt.show()
