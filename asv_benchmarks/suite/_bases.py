"""What every benchmark of a whole solve measures. ASV does not run a class with a private name."""

from suite.workloads import relative_gap, solver, target


class _Solve:
    def prepare(self, A, loss, **terms):
        self.solve = solver(A, target(A, loss), loss, **terms)

    def time_solve(self, *params):
        self.solve()


class _TrackedSolve(_Solve):
    def track_evaluations(self, *params):
        return int(self.solve().nfev)

    def track_gap(self, *params):
        return relative_gap(self.solve)

    track_evaluations.unit = "evaluations"
    track_gap.unit = "relative gap"
