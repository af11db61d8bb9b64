"""The paper's equations on whole matrices, with SciPy's solvers and none of dplq's: the independent answer."""

import numpy as np
from numpy.linalg import inv
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov


class Dense:
    def __init__(self, scenario, Q=None, R=None):
        self.each = each = [agent.single(row) for agent in scenario.agents for row in range(agent.count)]
        A, B, C, W = (block_diag(*(getattr(agent.model, name) for agent in each)) for name in "ABCW")
        Q, R = scenario.Q.dense() if Q is None else Q, scenario.R.dense() if R is None else R
        self.A, self.B, self.C, self.W, self.Q, self.R = A, B, C, W, Q, R
        self.V = block_diag(*(agent.output_noise.covariance + agent.model.measurement_noise for agent in each))
        self.W_bar = block_diag(*(agent.reference_noise.covariance for agent in each))
        self.reference = np.concatenate([agent.reference for agent in each])
        self.K = solve_discrete_are(A, B, Q, R)
        self.M = -inv(R + B.T @ self.K @ B) @ B.T
        self.L = self.M @ self.K @ A
        self.prior = solve_discrete_are(A.T, C.T, W, self.V)
        self.posterior = inv(C.T @ inv(self.V) @ C + inv(self.prior))
        self.F = self.posterior @ C.T @ inv(self.V)

    def g(self, reference):
        A, B, K = self.A, self.B, self.K
        step = A.T @ (np.eye(len(A)) - K @ B @ inv(self.R + B.T @ K @ B) @ B.T)
        return np.linalg.solve(np.eye(len(A)) - step, -self.Q @ reference)

    def inputs(self, noisy_outputs, noisy_reference):
        """Algorithm 1."""
        prior, g = np.concatenate([agent.initial_estimate for agent in self.each]), self.g(noisy_reference)
        for y in noisy_outputs:
            estimate = prior + self.F @ (y - self.C @ prior)
            u = self.L @ estimate + self.M @ g
            yield u
            prior = self.A @ estimate + self.B @ u

    def cost(self):
        """From the stationary distribution of the closed loop, with no use of the cost formulas."""
        A, B, L, n = self.A, self.B, self.L, len(self.A)
        innovations = self.F @ (self.C @ self.prior @ self.C.T + self.V) @ self.F.T
        spread = solve_discrete_lyapunov(A + B @ L, innovations)
        offset = self.M @ self.g(np.eye(n))
        x = np.linalg.solve(np.eye(n) - A - B @ L, B @ offset)
        u, miss = L @ x + offset, x - np.eye(n)
        moving = np.trace(self.Q @ (spread + self.posterior)) + np.trace(L.T @ self.R @ L @ spread)
        steady = self.reference @ (miss.T @ self.Q @ miss + u.T @ self.R @ u) @ self.reference
        return moving + steady + np.trace((x.T @ self.Q @ x + u.T @ self.R @ u) @ self.W_bar)
