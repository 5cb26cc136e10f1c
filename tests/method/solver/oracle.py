"""Algorithm 1 of the CMlpTR paper as printed, in float64, and the limit it has at a small rank.

Tensors are (y, x, band) inside, as in the paper. Nothing here comes from the package. Three things
depart from the print: tau has the difference matrices' norms, which the Lipschitz bound needs; the
scalar proximal step is in closed form; and the loop also stops once A has settled.
"""

import numpy as np


def times(tensor, matrix, mode):
    """The mode-n product."""
    return np.moveaxis(np.tensordot(matrix, tensor, (1, mode - 1)), 0, mode - 1)


def difference(size):
    return np.eye(size - 1, size) - np.eye(size - 1, size, 1)


def psi(x, gamma):
    return np.log(gamma * x + 1) / np.log(gamma + 1)


def fourier_slices(tensor, mode):
    """The frontal slices of permute(tensor, [3 - mode, 3, mode]), transformed along its tubes."""
    return np.fft.fft(tensor.transpose(mode - 1, 2 - mode, 2), axis=0)


def nms_t_ctv(a, gamma):
    total = 0
    for n in (1, 2):
        slices = fourier_slices(times(a, difference(a.shape[n - 1]), n), 3 - n)
        total += psi(np.linalg.svd(slices, compute_uv=False), gamma).sum() / len(slices)
    return total / 2


def proximal(tensor, mode, rho, gamma):
    """The G that minimises its mode-n NTPNN + rho * |G - tensor|^2."""
    u, s, vh = np.linalg.svd(fourier_slices(tensor, mode), full_matrices=False)
    discriminant = (s + 1 / gamma) ** 2 - 2 / (rho * np.log(gamma + 1))
    x = np.maximum((s - 1 / gamma + np.sqrt(np.maximum(discriminant, 0))) / 2, 0)
    x[psi(x, gamma) + rho * (x - s) ** 2 >= rho * s**2] = 0
    shrunk = np.fft.ifft((u * x[:, None, :]) @ vh, axis=0).real
    return shrunk.transpose(mode - 1, 2 - mode, 2)


def subspace(x, rank):
    return np.linalg.svd(x.reshape(-1, x.shape[2]).T, full_matrices=False)[0][:, :rank]


def algorithm_1(hsi, msi, p1, p2, p3, rank, gamma=0.1, rho=0.01, nu=1.05, eps=1e-4, limit=500):
    """Return the (band, y, x) cube and the number of iterations. The data should peak near 1."""
    x, y = (np.moveaxis(image, 0, 2).astype(float) for image in (hsi, msi))
    s = subspace(x, rank)
    p3s = p3 @ s
    d = {n: difference(y.shape[n - 1]) for n in (1, 2)}
    a = np.zeros((*y.shape[:2], rank))
    g = {n: times(a, d[n], n) for n in d}
    m = {n: np.zeros_like(g[n]) for n in d}
    mx, my = np.zeros_like(x), np.zeros_like(y)
    n1, n2, n3, nd1, nd2 = (np.linalg.norm(p, 2) ** 2 for p in (p1, p2, p3s, d[1], d[2]))
    tau = 2 * (n1 * n2 + n3 + nd1 + nd2)
    p1p1, p2p2, dd = p1.T @ p1, p2.T @ p2, {n: d[n].T @ d[n] for n in d}

    iterations = 0
    while iterations < limit:
        iterations += 1
        gradient = 2 * (
            times(times(a, p1p1, 1), p2p2, 2)
            + times(a, p3s.T @ p3s, 3)
            + sum(times(a, dd[n], n) for n in d)
            - times(times(times(x + mx / rho, s.T, 3), p1.T, 1), p2.T, 2)
            - times(y + my / rho, p3s.T, 3)
            - sum(times(g[n] + m[n] / rho, d[n].T, n) for n in d)
        )
        a = a - gradient / tau
        da = {n: times(a, d[n], n) for n in d}
        g = {n: proximal(da[n] - m[n] / rho, 3 - n, rho, gamma) for n in d}
        rx = x - times(times(times(a, p1, 1), p2, 2), s, 3)
        ry = y - times(a, p3s, 3)
        rg = {n: g[n] - da[n] for n in d}
        mx, my, m = mx + rho * rx, my + rho * ry, {n: m[n] + rho * rg[n] for n in d}
        rho *= nu
        if max(np.linalg.norm(r) for r in (rx, ry, *rg.values())) <= eps:
            break
        if np.linalg.norm(gradient) / tau <= eps * np.linalg.norm(a):
            break
    return np.moveaxis(times(a, s, 3), 2, 0), iterations


def least_squares_limit(hsi, msi, p1, p2, p3, rank):
    """The fit to both images that Algorithm 1 tends to when the fine bands see every component."""
    x, y = (np.moveaxis(image, 0, 2).astype(float) for image in (hsi, msi))
    s = subspace(x, rank)
    p3s = p3 @ s
    a = times(times(times(x, s.T, 3), p1.T, 1), p2.T, 2) + times(y, p3s.T, 3)
    (e1, v1), (e2, v2), (e3, v3) = (np.linalg.eigh(p.T @ p) for p in (p1, p2, p3s))
    a = times(times(times(a, v1.T, 1), v2.T, 2), v3.T, 3)
    a /= e1[:, None, None] * e2[:, None] + e3
    return np.moveaxis(times(times(times(a, v1, 1), v2, 2), s @ v3, 3), 2, 0)
