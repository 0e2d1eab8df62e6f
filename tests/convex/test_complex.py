"""Complex variables, parameters and constants: each atom against NumPy, and each tool against a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import plain, proven
from scipy import sparse

import ee_cvx as ee
from ee_cvx.convex.additions.complex_parts import in_real_terms
from ee_cvx.convex.additions.terms import Evaluator
from ee_cvx.convex.additions.trees import nodes

RNG = np.random.default_rng(0)
STATION = plain([1], [0], circuit_power=1)


def drawn(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


def variable_at(value, **kind):
    return cp.Variable(np.shape(value), value=value, **kind)


a, b, c, d = drawn(2, 3), drawn(3), drawn(3, 3), drawn(2, 3, 3)
p = c @ c.conj().T + np.eye(3)
z, w, s, q, r = drawn(2, 3), drawn(3), 0.3 - 2j, a.conj().T @ a + np.eye(3), b.real
batch, eigenvalues = d + d.conj().swapaxes(1, 2), np.linalg.eigvalsh(q)
Z, W, S = (variable_at(value, complex=True) for value in (z, w, s))
Q, BATCH = (variable_at(value, hermitian=True) for value in (q, batch))
R, J = variable_at(r), variable_at(1j * r, imag=True)

AFFINE = {
    "sum of kinds": (W - R + J + S + 1, w - r + 1j * r + s + 1),
    "congruence": (a @ Q @ a.conj().T, a @ q @ a.conj().T),
    "real by complex": (a @ R + a.real @ W, a @ r + a.real @ w),
    "tiny constant": (1e6 * (1e-6 * (1 + 20j) * W), (1 + 20j) * w),
    "sparse constant": (sparse.csr_array(a) @ W, a @ w),
    "parameter": (cp.Parameter((3, 3), hermitian=True, value=p) @ W, p @ w),
    "multiply": (cp.multiply(b, Z), b * z),
    "divide": (W / b + W / 2 + R / s, w / b + w / 2 + r / s),
    "kron": (cp.kron(a, Z), np.kron(a, z)),
    "convolve": (cp.convolve(b, W), np.convolve(b, w)),
    "conjugate": (Z.H + cp.conj(R)[:, None], z.conj().T + r[:, None]),
    "parts": (cp.real(J) + cp.imag(R) + 1j * cp.imag(W), 1j * w.imag),
    "traces": (cp.trace(Q) + cp.trace(c @ Q) + cp.trace(Z[:, :2]), np.trace(q + c @ q) + np.trace(z[:, :2])),
    "batch": (BATCH[1] + cp.sum(BATCH, axis=0), batch[1] + batch.sum(axis=0)),
    "cumsum": (cp.cumsum(Z, axis=1), z.cumsum(axis=1)),
    "picked": (W[[2, 0]], w[[2, 0]]),
    "reshape": (cp.reshape(Z, (3, 2), order="F"), z.reshape((3, 2), order="F")),
    "stacks": (cp.vstack([cp.hstack([R, W]), cp.concatenate([J, R])]), np.block([[r, w], [1j * r, r]])),
    "diagonals": (cp.diag(cp.diag(Q, 1)), np.diag(np.diag(q, 1))),
    "triangle": (cp.vec(cp.upper_tri(Q), order="C"), q[np.triu_indices(3, 1)]),
    "wrap": (cp.hermitian_wrap(Q + p), q + p),
}
CURVED = {
    "abs": (cp.abs(Z), np.abs(z)),
    "abs of a scalar": (cp.abs(S), abs(s)),
    "norm": (cp.norm(W), np.linalg.norm(w)),
    "norms of rows": (cp.norm(Z, 2, axis=1), np.linalg.norm(z, axis=1)),
    "norm 1": (cp.norm1(Z, axis=0), np.abs(z).sum(axis=0)),
    "norm 3": (cp.norm(W, 3), np.linalg.norm(w, 3)),
    "norm inf": (cp.norm(W, "inf"), np.abs(w).max()),
    "Frobenius": (cp.norm(Z, "fro"), np.linalg.norm(z)),
    "spectral": (cp.norm(Z, 2), np.linalg.norm(z, 2)),
    "nuclear": (cp.norm(Z, "nuc"), np.linalg.norm(z, "nuc")),
    "sum_squares": (cp.sum_squares(Z), np.linalg.norm(z) ** 2),
    "sum_squares of columns": (cp.sum_squares(Z, axis=0), np.linalg.norm(z, axis=0) ** 2),
    "quad_over_lin": (cp.quad_over_lin(J, 2), r @ r / 2),
    "quad_form": (cp.quad_form(W, p), w.conj() @ p @ w),
    "quad_form, concave": (cp.quad_form(W, -p), -w.conj() @ p @ w),
    "quad_form, real vector": (cp.quad_form(R, p), r @ p @ r),
    "quad_form, real matrix": (cp.quad_form(W, sparse.csr_array(p.real)), w.conj() @ p.real @ w),
    "matrix_frac": (cp.matrix_frac(W, Q), w.conj() @ np.linalg.solve(q, w)),
    "matrix_frac of columns": (cp.matrix_frac(Z.T, Q), np.trace(z.conj() @ np.linalg.solve(q, z.T))),
    "lambda_max": (cp.lambda_max(Q), eigenvalues[-1]),
    "lambda_min": (cp.lambda_min(Q), eigenvalues[0]),
    "lambda_sum_largest": (cp.lambda_sum_largest(Q, 2), eigenvalues[1:].sum()),
    "lambda_sum_smallest": (cp.lambda_sum_smallest(Q, 2), eigenvalues[:2].sum()),
    "log_det": (cp.log_det(Q), np.log(eigenvalues).sum()),
    "tr_inv": (cp.tr_inv(Q), (1 / eigenvalues).sum()),
}


def rewritten_value(expression):
    tree = in_real_terms("it", expression)
    assert not any(node.is_complex() for node in nodes(tree))
    assert (tree.shape, tree.curvature) == (expression.shape, expression.curvature)
    return Evaluator({variable.id: variable.value for variable in tree.variables()}).value(tree)


@pytest.mark.parametrize("name", AFFINE)
def test_an_affine_atom_against_numpy(name):
    expression, known = AFFINE[name]
    value = rewritten_value(cp.real(expression)) + 1j * rewritten_value(cp.imag(expression))
    assert value == pytest.approx(known, rel=1e-12)


@pytest.mark.parametrize("name", CURVED)
def test_a_curved_atom_against_numpy(name):
    expression, known = CURVED[name]
    assert rewritten_value(expression) == pytest.approx(np.real(known), rel=1e-12)


def test_the_conic_forms_of_all_curved_atoms():
    """One solve, with the variables held where they are. The proven bound comes from the conic forms alone."""
    signs = {name: 1 if expression.is_convex() else -1 for name, (expression, _) in CURVED.items()}
    total = sum(signs[name] * cp.sum(expression) for name, (expression, _) in CURVED.items())
    known = sum(signs[name] * np.sum(value).real for name, (_, value) in CURVED.items())
    model, held = ee.OfflineModel(STATION), [(variable, variable.value) for variable in total.variables()]
    model.add_constraint("held", [variable == value for variable, value in held])
    model.set_objective(cp.Minimize(total))
    try:
        assert proven(model.solve()) == pytest.approx(known, rel=1e-6)
        for variable, value in held:
            assert variable.value == pytest.approx(value, abs=1e-6)
    finally:
        for variable, value in held:
            variable.value = value


def test_a_parameter_may_change_between_solves():
    """The least |x|^2 with h^H x = 1 is 1 / |h|^2, at x = h / |h|^2. The channel is in SI units."""
    h, x = cp.Parameter(3, complex=True, name="h"), cp.Variable(3, complex=True)
    model = ee.OfflineModel(STATION)
    model.add_constraint("gain", h.conj() @ x == 1e-6)
    model.set_objective(cp.Minimize(cp.sum_squares(x)))
    with pytest.raises(ee.InputError, match="parameter h of 'gain' has no value"):
        model.solve()
    for channel in (b, w):
        h.value = 1e-6 * channel
        assert proven(model.solve()) == pytest.approx(1 / np.linalg.norm(channel) ** 2, rel=1e-6)
        assert x.value == pytest.approx(channel / np.linalg.norm(channel) ** 2, abs=1e-4)

    model.add_constraint("too weak", cp.norm(x) <= 0.01)
    assert (model.solve().status, x.value) == ("infeasible", None)


def test_rounding_in_an_imaginary_part_is_no_constraint():
    """The least trace with trace(P X) = 1 is 1 / lambda_max(P). P is Hermitian only to rounding."""
    matrix, x = p + 1e-16j * np.diag([1, 2, 3]), cp.Variable((3, 3), hermitian=True)
    model = ee.OfflineModel(STATION)
    model.add_constraint("beam", [x >> 0, cp.trace(matrix @ x) == 1])
    model.set_objective(cp.Minimize(cp.real(cp.trace(x))))
    assert proven(model.solve()) == pytest.approx(1 / np.linalg.eigvalsh(p)[-1], rel=1e-6)


def test_the_duals_of_a_complex_equality(tmp_path):
    """The least |x|^2 with x = b grows by 2 Re b for a unit of Re b, and by 2 Im b for a unit of Im b."""
    x, y, model = cp.Variable(3, complex=True), cp.Variable(complex=True), ee.OfflineModel(STATION)
    of_x, of_y = x == b, cp.Constant(s) == y
    model.add_constraint("alone", of_x)
    model.add_constraint("listed", [cp.abs(y) <= 10, of_y])
    model.set_objective(cp.Maximize(-cp.sum_squares(x) - cp.sum_squares(y)))
    solution = model.solve()
    proven(solution)
    assert solution.duals["alone"] == pytest.approx(-2 * np.column_stack([b.real, b.imag]), abs=1e-4)
    assert solution.duals["listed"] == pytest.approx([0, -2 * s.real, -2 * s.imag], abs=1e-4)
    assert of_x.dual_value == pytest.approx(-2 * b, abs=1e-4)
    assert of_y.dual_value == pytest.approx(-2 * s, abs=1e-4)
    for suffix in ("json", "npz", "mat"):
        ee.save(solution, tmp_path / f"x.{suffix}")
        for name, duals in ee.load(tmp_path / f"x.{suffix}").duals.items():
            assert np.array_equal(duals, solution.duals[name])


class Beam:
    """The transmit power must allow a beam x with h^H x = 2, in each epoch. That takes 4 / |h|^2 = 0.8 W."""

    h = np.array([1 + 1j, np.sqrt(3) * 1j])

    def __init__(self, hermitian):
        self.hermitian, self.x = hermitian, None

    def __call__(self, model):
        if self.hermitian:  # the covariance x x^H, common to all epochs
            self.x = cp.Variable((2, 2), hermitian=True)
            watts = cp.real(cp.trace(self.x))
            model.add_constraint("gain", [self.x >> 0, self.h.conj() @ self.x @ self.h == 4])
        else:
            self.x = cp.Variable((len(model.instance.durations), 2), complex=True)
            watts = cp.sum_squares(self.x, axis=1)
            model.add_constraint("gain", self.x @ self.h.conj() == 2)
        model.add_constraint("beam", watts <= model.transmit_power)

    def is_matched(self):
        best = 2 * self.h / 5
        return np.allclose(self.x.value, np.outer(best, best.conj()) if self.hermitian else best, atol=2e-3)


TWO_EPOCHS = plain([1, 2], [0, 0], circuit_power=1)  # without the beam, 0.37 W is the most efficient
WITH_BEAM = np.log2(1 + 100 * 0.8) / 1.8


def test_the_offline_tools():
    beam = Beam(hermitian=False)

    def at(watts):
        return ee.Allocation(np.ones((2, 1, 1)), np.full((2, 1, 1), watts), np.zeros(2), np.full(2, 1 + watts))

    more, less = (ee.check(TWO_EPOCHS, at(watts), variants=[beam]) for watts in (1.0, 0.7))
    assert (more.feasible, more.optimal, less.feasible, less.undecided) == (True, False, False, False)

    binary = ee.solve_binary(TWO_EPOCHS, variants=[beam])
    assert (binary.feasible, binary.efficiency) == (True, pytest.approx(WITH_BEAM, rel=1e-6))
    assert beam.is_matched()

    def power_of_the_beam(instance, multipliers, optimum):
        watts = np.linalg.norm(beam.x.value[0]) ** 2
        return {"power": np.full((2, 1, 1), watts)}

    assert ee.check_formulas(TWO_EPOCHS, {"beam": power_of_the_beam}, variants=[beam]).optimal.all()


def test_a_simulated_run():
    beam = Beam(hermitian=True)
    run = ee.simulate(TWO_EPOCHS, variants=[beam])
    assert (run.objective, list(run.violations)) == (pytest.approx(WITH_BEAM, rel=1e-5), [])
    assert beam.is_matched()


def test_a_run_that_cannot_afford_the_beam():
    capped = plain([1], [0], circuit_power=1, max_transmit_power=0.7)
    with pytest.warns(UserWarning, match="out of reach"):
        run = ee.simulate(capped, variants=[Beam(hermitian=False)])
    assert run.violations


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (cp.Variable(integer=True, name="n"), "'x' is not convex: n is integer or boolean"),
        (cp.Variable(boolean=True, name="n"), "'x' is not convex: n is integer or boolean"),
        (Q[0, 1], "'x' is complex; take cp.real"),
        (cp.real(W.conj() @ W), "'x' makes the problem not convex"),
        (cp.real(complex(0, np.inf) * S), "NaN or infinite"),
        (cp.von_neumann_entr(Q), "'x' has von_neumann_entr of a complex argument"),
        (-cp.sum(cp.lambda_max(BATCH)), r"lambda_max of a complex argument of shape \(2, 3, 3\)"),
        (-cp.perspective(cp.sum_squares(a @ R), cp.Variable(nonneg=True)), "complex inside cp.perspective"),
        (cp.real(cp.Variable((2, 2), complex=True, PSD=True)[0, 0]), "also declared with PSD"),
        (cp.real(cp.Variable((2, 2), complex=True, diag=True)[0, 0]), "also declared with diag"),
    ],
)
def test_what_is_refused(term, message):
    with pytest.raises(ee.InputError, match=message):
        ee.OfflineModel(STATION).add_to_numerator("x", term)


ALWAYS_TRUE = {
    "imag": lambda gain: cp.imag(gain) == 0,
    "abs of imag": lambda gain: cp.abs(cp.imag(gain)) <= 0,
    "its own real part": lambda gain: gain == cp.real(gain),
}


@pytest.mark.parametrize("name", ALWAYS_TRUE)
def test_a_constraint_whose_coefficients_are_rounding_errors_limits_nothing(name):
    """h^H Q h is real for every Hermitian Q. With a trace of one, it is at most |h|^2."""
    h = np.random.default_rng(1).normal(size=(3, 2)) @ [1, 1j]
    covariance = cp.Variable((3, 3), hermitian=True)
    gain = h.conj() @ covariance @ h

    def beam(model):
        model.add_constraint("beam", [covariance >> 0, cp.real(cp.trace(covariance)) <= 1, ALWAYS_TRUE[name](gain)])
        model.set_objective(cp.Maximize(cp.real(gain)))

    assert proven(ee.solve(plain([1], [0]), variants=[beam])) == pytest.approx(np.linalg.norm(h) ** 2, rel=1e-6)


def test_so_does_a_real_one():
    x = cp.Variable(bounds=[0, 1])
    idle = [lambda model: 0.1 * x + 0.2 * x == 0.3 * x, lambda model: cp.Maximize(1 + x)]
    assert proven(ee.solve(plain([1], [0]), variants=idle)) == pytest.approx(2, rel=1e-6)


def test_a_tiny_term_beside_some_that_cancel_is_kept():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    pinned = [lambda model: x - x + 1e-20 * y == 0, lambda model: cp.Maximize(1 + x + y)]
    assert proven(ee.solve(plain([1], [0]), variants=pinned)) == pytest.approx(2, rel=1e-6)


def test_the_trace_of_a_hermitian_matrix_is_real():
    h = np.array([1 + 1j, 2j])

    def beam(model):
        covariance = cp.Variable((2, 2), hermitian=True)
        model.add_constraint("radiated", [covariance >> 0, cp.trace(covariance) == model.transmit_power[0]])
        model.set_objective(cp.Maximize(cp.real(h.conj() @ covariance @ h)))

    assert proven(ee.solve(plain([1], [0]), variants=[beam])) == pytest.approx(2 * 6, rel=1e-6)


@pytest.mark.parametrize(("seed", "outputs", "inputs", "gain"), [(2, 4, 2, 1e5), (0, 6, 2, 1e7), (7, 4, 3, 1e6)])
def test_a_tall_channel_against_water_filling_over_its_modes(seed, outputs, inputs, gain):
    rng = np.random.default_rng(seed)
    channels = (rng.normal(size=(2, outputs, inputs)) + 1j * rng.normal(size=(2, outputs, inputs))) * np.sqrt(gain / 2)
    system = {"max_transmit_power": 40, "circuit_power": 260, "pa_efficiency": 1 / 4.7, "max_grid_power": 1500}

    def covariance(model):
        matrices = [cp.Variable((inputs, inputs), hermitian=True) for _ in channels]
        model.add_constraint("psd", [matrix >> 0 for matrix in matrices])
        model.add_constraint("radiated", cp.hstack([cp.real(cp.trace(q)) for q in matrices]) == model.transmit_power)
        nats = [cp.log_det(np.eye(outputs) + h @ q @ h.conj().T) for h, q in zip(channels, matrices, strict=True)]
        model.set_objective(cp.Maximize(3600 * sum(nats)), per=model.energy)

    modes = np.linalg.svd(channels, compute_uv=False).ravel() ** 2
    powers = np.maximum(np.linspace(1, 20, 20_000)[:, None] - 1 / modes, 0)
    right = (np.log1p(modes * powers).sum(axis=1) / (2 * 260 + 4.7 * powers.sum(axis=1))).max()
    solution = ee.solve(plain([3600, 3600], [0, 0], **system), variants=[covariance])
    assert proven(solution) == pytest.approx(right, rel=1e-6)
