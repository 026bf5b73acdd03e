"""Arithmetic on functions of a model's parameters that carries their derivatives along.

If the estimated parameters θ have the covariance Σ, the delta method gives a function g of them

    Cov g(θ) ≈ J Σ J',  with the Jacobian J = ∂g / ∂θ.

Projected payments are sums, products and quotients of fitted factors. Each operation here applies
the chain rule, so the J behind a reserve's parameter variance needs no formula of its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skglz._typing import Array, SparseMatrix


@dataclass(frozen=True)
class ValueWithJacobian:
    """A vector that depends on the parameters. The operators act entry by entry."""

    value: Array
    #: The derivatives, with a row for each entry of ``value`` and a column for each parameter.
    jacobian: SparseMatrix

    def constant(self, value: Array) -> ValueWithJacobian:
        """Wrap numbers that are certain, with zero derivatives in this vector's parameters."""
        n_parameters = self.jacobian.shape[1]
        return ValueWithJacobian(value, sparse.csr_array((len(value), n_parameters)))

    def __getitem__(self, rows: Array) -> ValueWithJacobian:
        return ValueWithJacobian(self.value[rows], self.jacobian[rows])

    def __add__(self, other: ValueWithJacobian) -> ValueWithJacobian:
        return ValueWithJacobian(self.value + other.value, self.jacobian + other.jacobian)

    def __mul__(self, other: ValueWithJacobian) -> ValueWithJacobian:
        # The product rule, d(uv) = v du + u dv. Only the first summand carries the value.
        product = self.value * other.value
        through_self = self.chain_rule(product, other.value)
        through_other = other.chain_rule(0 * product, self.value)
        return through_self + through_other

    def __truediv__(self, other: ValueWithJacobian) -> ValueWithJacobian:
        reciprocal = other.chain_rule(1 / other.value, -1 / other.value**2)
        return self * reciprocal

    def chain_rule(self, value: Array, derivative: Array) -> ValueWithJacobian:
        """Apply a function to each entry, given the function's value and derivative there."""
        jacobian = sparse.csr_array(sparse.diags_array(derivative) @ self.jacobian)
        return ValueWithJacobian(value, jacobian)

    def premultiplied(self, matrix: Array | SparseMatrix) -> ValueWithJacobian:
        """Return ``matrix @ self``, for a matrix of constants."""
        return ValueWithJacobian(matrix @ self.value, sparse.csr_array(matrix) @ self.jacobian)

    def sum_by_group(self, group: Array, n_groups: int) -> ValueWithJacobian:
        """Add up the entries by group. ``group`` holds the number of each entry's group."""
        n_entries = len(group)
        membership = sparse.csr_array(
            (np.ones(n_entries), (group, np.arange(n_entries))), shape=(n_groups, n_entries)
        )
        return self.premultiplied(membership)

    def followed_by(self, other: ValueWithJacobian) -> ValueWithJacobian:
        """Concatenate this vector and another."""
        jacobian = sparse.vstack([self.jacobian, other.jacobian], format="csr")
        return ValueWithJacobian(np.append(self.value, other.value), jacobian)
