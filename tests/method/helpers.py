import json

import numpy as np

from tests.scenes import rms_error


def estimates(fused):
    return json.loads(fused.attrs["cmlptr_calibration"])


def holding(array, values):
    """The array's labels on other values."""
    return array.copy(data=np.broadcast_to(values, array.shape).astype("float32"))


def loss(result, baseline, truth, where=np.s_[:]):
    """How many dB worse the result is than the baseline, on some of the pixels."""
    errors = [
        rms_error(np.asarray(z)[:, where], np.asarray(truth)[:, where]) for z in (result, baseline)
    ]
    return 20 * np.log10(errors[0] / errors[1])
