"""Test on a sample of wages whether a model separates into constants and multiples of one function of the wage.

A sample can only refute a form. It chooses a method or refuses a model, and proofs rest on `premises.py`.
"""

from __future__ import annotations

import numpy as np

FORM_AGREEMENT = 1e-11  # Of a value with its form, relative to the terms. Rounding leaves about a thousandth of this.


def is_affine(
    values: np.ndarray,
    constants: np.ndarray,
    weights: np.ndarray | float,
    z: np.ndarray,
    read_from: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Whether each of `values` is constants + weights @ z. One that is not finite is not.

    z holds the wages, or their utilities. The product runs over the last axis of weights and z, and all other axes
    broadcast. `read_from` is the size of the values from which the constants were read, whose rounding they carry.
    """
    weights = np.atleast_1d(weights)
    terms = np.abs(constants) + _product(np.abs(weights), np.abs(z)) + np.abs(read_from)
    return np.isfinite(terms) & (np.abs(values - constants - _product(weights, z)) <= FORM_AGREEMENT * terms)


def _product(weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", weights, z)
