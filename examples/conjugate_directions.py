"""
Conjugate directions
====================

Solve A x = b along directions of your own choosing, made conjugate by Gram-Schmidt.

With the unit vectors as the given set this is Gaussian elimination; with the residuals it is CG.
"""

import numpy as np

import xinv


def conjugate_directions(A, b, vectors):
    """Yield the minimiser of the energy x'Ax/2 - b'x over the span of the first one, two, ... vectors."""
    A, x, earlier = xinv.asoperator(A), np.zeros(len(b)), []
    for p in vectors:
        for direction, image in earlier:
            p = p - (image @ p) / (image @ direction) * direction
        q = A @ p
        x = x + (p @ b) / (p @ q) * p
        earlier.append((p, q))
        yield x


A = 3 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
b = np.arange(6.0)
cosines = np.cos(np.pi * np.outer(np.arange(6), np.arange(6) + 0.5) / 6)
for count, x in enumerate(conjugate_directions(A, b, cosines), start=1):
    print(f"{count} directions: |b - Ax| = {np.linalg.norm(b - A @ x):.2e}")
print("CG agrees:", np.allclose(x, xinv.cg(A, b).x))
