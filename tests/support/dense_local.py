"""Local feedback on whole matrices, equation by equation, with SciPy's solvers: the independent answer."""

import numpy as np
from numpy.linalg import inv
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from support.dense import Dense


def tracking_law(A, B, Q, R):
    """L and N of u = L x + N x̄."""
    K = solve_discrete_are(A, B, Q, R)
    M = -inv(R + B.T @ K @ B) @ B.T
    L = M @ K @ A
    return L, -M @ inv(np.eye(len(A)) - (A + B @ L).T) @ Q


class DenseLocal(Dense):
    """An agent with `feedback: cloud` has L₀ = N₀ = 0, and a twin that equals its site's estimate."""

    def __init__(self, scenario, Q=None, R=None):
        super().__init__(scenario, Q, R)
        A, C = self.A, self.C
        self.sensors = block_diag(*(agent.model.measurement_noise for agent in self.each))
        self.noise, self.N = self.V - self.sensors, self.M @ self.g(np.eye(len(A)))
        laws, gains, n, m = [], [], 0, 0
        for agent in self.each:
            model = agent.model
            states, inputs, n, m = slice(n, n + model.n), slice(m, m + model.m), n + model.n, m + model.m
            law = tracking_law(model.A, model.B, self.Q[states, states], self.R[inputs, inputs])
            laws.append(law if agent.local else (0 * law[0], 0 * law[1]))
            prior = solve_discrete_are(model.A.T, model.C.T, model.W, model.measurement_noise)
            S = model.C @ prior @ model.C.T + model.measurement_noise
            gains.append((prior @ model.C.T @ inv(S), S))
        self.L0, self.N0 = (block_diag(*blocks) for blocks in zip(*laws, strict=True))
        self.F0, S = (block_diag(*blocks) for blocks in zip(*gains, strict=True))
        self.A0 = A + self.B @ self.L0
        J = self.A0 @ self.F0
        JSJ, both = J @ S @ J.T, S + self.noise
        P = solve_discrete_are(self.A0.T, C.T, (JSJ + JSJ.T) / 2, (both + both.T) / 2, s=J @ S, balanced=False)
        self.F = (P @ C.T + self.F0 @ S) @ inv(C @ P @ C.T + both)

    def tick(self, x, z, t, prior, w, sensed, v, reference, told):
        """From priors to priors, without limits. Also returns the input, the release, and the cloud's error."""
        A, B, C = self.A, self.B, self.C
        innovation = C @ x + sensed - C @ z
        released = C @ t + innovation + v
        z, t = z + self.F0 @ innovation, t + self.F0 @ innovation
        estimate = prior + self.F @ (released - C @ prior)
        c = self.L @ estimate + self.N @ told
        u = c + self.L0 @ (z - estimate) + self.N0 @ (reference - told)
        following = A @ x + B @ u + w, A @ z + B @ u, A @ t + B @ (c + self.L0 @ (t - estimate)), A @ estimate + B @ c
        return following, u, released, x - z + t - estimate

    def cost_without_cloud(self):
        """From the stationary distribution of every site under the LQ law of its own blocks."""
        A, B, C, n = self.A, self.B, self.C, len(self.A)
        states, inputs = (
            np.array([agent.site or agent.name for agent in self.each for _ in range(getattr(agent.model, size))])
            for size in "nm"
        )
        L, N = tracking_law(A, B, self.Q * (states[:, None] == states), self.R * (inputs[:, None] == inputs))
        prior = solve_discrete_are(A.T, C.T, self.W, self.sensors)
        moving = solve_discrete_lyapunov(A + B @ L, self.F0 @ C @ prior)
        x = np.linalg.solve(np.eye(n) - A - B @ L, B @ N @ self.reference)
        e, u = x - self.reference, L @ x + N @ self.reference
        spread = moving + prior - self.F0 @ C @ prior
        return np.trace(self.Q @ spread) + np.trace(L.T @ self.R @ L @ moving) + e @ self.Q @ e + u @ self.R @ u

    def cost_and_error(self):
        """Averages over the stationary distribution of `tick`, with no use of the cost formulas."""
        n, q = self.C.T.shape
        local = np.concatenate([np.full(agent.model.n, agent.local) for agent in self.each])
        sizes = [n, n, n, n, n, q, q, n, n]
        x, z, t, prior, w, sensed, v, reference, told = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
        following, u, _, error = self.tick(x, z, np.where(local[:, None], t, z), prior, w, sensed, v, reference, told)
        step, noises = np.vstack(following), block_diag(self.W, self.sensors, self.noise)
        loop, drive, held = np.split(step, [4 * n, 5 * n + 2 * q], axis=1)
        spread = solve_discrete_lyapunov(loop, drive @ noises @ drive.T)
        rest = np.vstack([inv(np.eye(4 * n) - loop) @ held, np.zeros((n + 2 * q, 2 * n)), np.eye(2 * n)])
        both = np.tile(self.reference, 2)
        moments = block_diag(spread, noises, np.zeros((2 * n, 2 * n)))
        moments += rest @ (np.outer(both, both) + block_diag(np.zeros((n, n)), self.W_bar)) @ rest.T
        e = x - reference
        cost = np.trace(self.Q @ e @ moments @ e.T) + np.trace(self.R @ u @ moments @ u.T)
        return cost, np.trace(error @ moments @ error.T)
