"""Functions of a model's parameters, which carry their gradients along for the delta method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skglz._typing import Array, SparseMatrix


@dataclass(frozen=True)
class ValueWithJacobian:
    """A vector, with a row of derivatives in the parameters for each of its entries."""

    value: Array
    gradient: SparseMatrix

    def known(self, value: Array) -> ValueWithJacobian:
        """Numbers that do not depend on the parameters."""
        return ValueWithJacobian(value, sparse.csr_array((len(value), self.gradient.shape[1])))

    def __getitem__(self, rows: Array) -> ValueWithJacobian:
        return ValueWithJacobian(self.value[rows], self.gradient[rows])

    def __add__(self, other: ValueWithJacobian) -> ValueWithJacobian:
        return ValueWithJacobian(self.value + other.value, self.gradient + other.gradient)

    def __mul__(self, other: ValueWithJacobian) -> ValueWithJacobian:
        value = self.value * other.value
        return self.mapped(value, other.value) + other.mapped(0 * value, self.value)

    def __truediv__(self, other: ValueWithJacobian) -> ValueWithJacobian:
        return self * other.mapped(1 / other.value, -1 / other.value**2)

    def mapped(self, value: Array, slope: Array) -> ValueWithJacobian:
        """A function of each entry, with this value and this derivative."""
        return ValueWithJacobian(value, sparse.csr_array(sparse.diags_array(slope) @ self.gradient))

    def combined(self, matrix: Array | SparseMatrix) -> ValueWithJacobian:
        """The linear combinations in the rows of a matrix."""
        return ValueWithJacobian(matrix @ self.value, sparse.csr_array(matrix) @ self.gradient)

    def summed(self, group: Array, count: int) -> ValueWithJacobian:
        """The total of each of ``count`` groups."""
        entries = np.ones(len(group)), (group, np.arange(len(group)))
        return self.combined(sparse.csr_array(entries, shape=(count, len(group))))

    def joined(self, other: ValueWithJacobian) -> ValueWithJacobian:
        gradient = sparse.vstack([self.gradient, other.gradient], format="csr")
        return ValueWithJacobian(np.append(self.value, other.value), gradient)
