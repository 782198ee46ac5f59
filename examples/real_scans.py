"""
A real CT scan, and an MRI
==========================

Both need data that do not come with xinv: set ``XINV_DATA`` to the folder that holds ``tooth/tooth.h5``, from TomoPy,
and ``mri/brain.npz``, from the SigPy tutorial with its coil sensitivities. Without them nothing is drawn.
"""

import os
from pathlib import Path

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
from scipy import fft

import xinv
from xinv import priors, tomography

data = Path(os.environ.get("XINV_DATA", "../../shared/data"))


def show(images):
    _, axes = plt.subplots(1, 2, figsize=(8, 4.2), layout="compressed")
    for ax, (title, image) in zip(axes, images.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=np.quantile(image, 0.999))
        ax.set(title=title, xticks=[], yticks=[])
    plt.show()


# %%
# A tooth, scanned at a synchrotron. Its axis is not in the middle of the detector.

if (data / "tooth").is_dir():
    with netCDF4.Dataset(data / "tooth" / "tooth.h5") as file:
        counts, white, dark, degrees = (
            np.asarray(file["exchange"][name][:], float) for name in ("data", "data_white", "data_dark", "theta")
        )
    transmitted = (counts - dark.mean(axis=0)) / (white - dark.mean(axis=0)).mean(axis=0)
    sinogram = -np.log(transmitted[:, 0]).reshape(181, 320, 2).mean(axis=2)
    grid = tomography.Grid(np.arange(297), np.arange(297))
    G = tomography.scan_operator(grid, np.radians(degrees), 320, offset=-12)
    in_air = sinogram[:, :10].std()
    fit = xinv.invert(G, sinogram, sigma=in_air, prior=priors.total_variation(grid), bounds=(0, None), damp=500)
    show({"Filtered back-projection": tomography.fbp(G, sinogram), "Total variation": fit.model})

# %%
# A brain, seen by eight coils at an eighth of the wave numbers.

if (data / "mri").is_dir():
    stored = np.load(data / "mri" / "brain.npz")
    kspace, coils = (fft.ifftshift(stored[name], (1, 2)) for name in ("kspace", "coils"))
    is_sampled = kspace != 0
    shape = coils.shape[1:]

    def forward(image):
        return fft.fft2(coils * fft.ifftshift(image), norm="ortho")[is_sampled]

    def adjoint(samples):
        spectra = np.zeros_like(coils)
        spectra[is_sampled] = samples
        return fft.fftshift((coils.conj() * fft.ifft2(spectra, norm="ortho")).sum(axis=0))

    d = kspace[is_sampled] / abs(adjoint(kspace[is_sampled])).max()
    scanner = xinv.FunctionOperator((len(d), np.prod(shape)), forward, adjoint, np.complex64, model_shape=shape)
    fit = xinv.invert(scanner, d, prior=priors.sparsity(xinv.wavelets(shape)), damp=0.006)
    show({"Zeros for what is missing": abs(adjoint(d)), "Few wavelets": abs(fit.model).reshape(shape)})
