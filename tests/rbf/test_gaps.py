"""The surface across wide gaps, beside the global fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.ndimage import distance_transform_edt, laplace

from rbfpipe import Interpolator
from tests.rbf.oracles import central_differences, rmse

SIDE = 110
PIXELS = np.argwhere(np.ones((SIDE, SIDE))).astype(float)


def rough_image(random, slope):
    frequencies = np.hypot(np.fft.fftfreq(2 * SIDE)[:, None], np.fft.rfftfreq(2 * SIDE))
    spectrum = np.fft.rfft2(random.normal(size=(2 * SIDE, 2 * SIDE))) / np.maximum(frequencies, 1e-3) ** slope
    return np.fft.irfft2(spectrum)[:SIDE, :SIDE]


def under_broken_cloud(seed):
    """An image, and the fifth of it that is seen."""
    random = np.random.default_rng(seed)
    image, cloud = rough_image(random, 1.45), rough_image(random, 1.6)
    return (image - image.mean()) / image.std(), cloud > np.quantile(cloud, 0.8)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["linear", "thin_plate_spline"])
def test_gaps_are_about_as_smooth_as_the_global_fit_and_as_accurate(kernel):
    errors = []
    for image, seen in map(under_broken_cloud, range(3)):
        data, far = (PIXELS[seen.ravel()], image[seen]), distance_transform_edt(~seen)[1:-1, 1:-1] > 4
        whole, grown, ungrown = (
            surface(PIXELS).reshape(image.shape)
            for surface in (
                RBFInterpolator(*data, kernel=kernel),
                Interpolator(*data, kernel=kernel),
                Interpolator(*data, kernel=kernel, gap_growth=1),
            )
        )
        least, found, blotchy = (laplace(one)[1:-1, 1:-1][far].std() for one in (whole, grown, ungrown))
        assert found <= 1.3 * least < blotchy
        errors.append(rmse(grown, image) / rmse(whole, image))
    assert np.mean(errors) < 1.05


def test_grown_patches_are_exact_and_have_the_gradient_of_their_surface():
    image, seen = under_broken_cloud(0)
    surface, targets = Interpolator(PIXELS[seen.ravel()], image[seen]), PIXELS[::7] + 0.3
    assert surface.method["gap_growth"] > 1
    assert_allclose(surface(PIXELS[seen.ravel()]), image[seen], atol=1e-7)
    assert_allclose(surface.gradient(targets), central_differences(surface, targets, 1e-4), atol=1e-4)
