"""
A deblurred image
=================

A camera blurs a faint scene and counts its photons. The blur is a function of images, so the model is an image too.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import xinv

y, x = np.indices((96, 96))
scene = 20 + 300.0 * (np.hypot(x - 30, y - 32) < 18) + 200 * ((x > 56) & (x < 88) & (y > 20) & (y < 84) & (x % 10 < 5))
scene[66:80, 14:44] = 120


def blur(image):
    """It is its own adjoint."""
    return gaussian_filter(image, 2.5, mode="constant")


camera = xinv.FunctionOperator((scene.size, scene.size), blur, blur, model_shape=scene.shape, data_shape=scene.shape)
counts = np.random.default_rng(0).poisson(blur(scene) + 2)
fit = xinv.invert(camera, counts, misfit="poisson", background=2, prior=xinv.priors.total_variation(scene.shape))
print(fit)

figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="compressed")
for ax, (title, image) in zip(axes, {"Scene": scene, "Counts": counts, "Fit": fit.model}.items(), strict=True):
    ax.imshow(image, vmin=0, vmax=340, cmap="gray")
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
