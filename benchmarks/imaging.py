"""The images of the benchmarks: a blurred picture, a real CT scan and a real MRI scan."""

import numpy as np
import scipy.ndimage
from scipy import fft


def blurred_picture(side, sigma=0.01):
    """A point-spread function, a picture with edges and slopes that it has blurred, and the noise on that."""
    x, y = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    picture = 0.2 * np.sin(7 * x) * np.cos(5 * y) + 0.5 * (np.hypot(x - 0.4, y - 0.6) < 0.2) + 0.3 * (abs(x - y) < 0.03)
    taps = np.exp(-0.5 * (np.arange(-6, 7) / 2) ** 2)
    psf = np.outer(taps, taps) / taps.sum() ** 2
    noise = sigma * np.random.default_rng(0).standard_normal(picture.shape)
    return psf, scipy.ndimage.convolve(picture, psf, mode="wrap") + noise, sigma


def tooth(data, binning):
    """The angles, the sinogram of the 592 pixels about the axis, and the noise in the air at its edges."""
    import netCDF4

    with netCDF4.Dataset(data / "tooth" / "tooth.h5") as file:
        counts, white, dark, degrees = (
            np.asarray(file["exchange"][name][:], float) for name in ("data", "data_white", "data_dark", "theta")
        )
    sinogram = -np.log((counts - dark.mean(axis=0)) / (white - dark.mean(axis=0)).mean(axis=0))[:, 0, :592]
    sinogram = sinogram.reshape(len(degrees), -1, binning).mean(axis=2)
    return np.radians(degrees), sinogram, np.r_[sinogram[:, :10], sinogram[:, -10:]].std()


def brain(data):
    """The two products, the samples, and the shape of the image, which has margins that no coil sees."""
    stored = np.load(data / "mri" / "brain.npz")
    kspace, coils = (fft.ifftshift(stored[name], (1, 2)) for name in ("kspace", "coils"))
    is_sampled = kspace != 0
    conjugates = coils.conj()

    def forward(image):
        return fft.fft2(coils * fft.ifftshift(image[5:-5, 6:-6]), norm="ortho")[is_sampled]

    def adjoint(samples):
        spectra = np.zeros_like(coils)
        spectra[is_sampled] = samples
        return np.pad(fft.fftshift((conjugates * fft.ifft2(spectra, norm="ortho")).sum(axis=0)), ((5, 5), (6, 6)))

    d = kspace[is_sampled]
    return forward, adjoint, d / abs(adjoint(d)).max(), (240, 192)
