# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The paper's experiments
#
# The paper behind vemx ends with six tables. `./run paper` recomputes them at full size; this
# notebook takes the coarse meshes of four of them, with the same code from the folder `paper`.
#
# All use the lowest-order virtual element on the unit square. A discrete function is known only
# through its projection $\Pi u_h$, which is linear on each cell, so errors are
#
# $$\mathrm{err}_0 = \frac{\|u - \Pi u_h\|_{L^2}}{\|u\|_{L^2}}, \qquad
#   \mathrm{err}_1 = \frac{|u - \Pi u_h|_{H^1, \mathrm{cells}}}{|u|_{H^1}}.$$

# %%
import matplotlib.pyplot as plt
import numpy as np
from mpi4py import MPI
from paper import forward, inverse, printed, report, setting

import vemx

comm = MPI.COMM_WORLD


def show(thing):
    if comm.rank == 0:
        print(thing)


# %% [markdown]
# ## A smooth load: the companion costs nothing
#
# We solve $-\nabla \cdot (A \nabla u + b u) + \gamma u = f$ with variable coefficients and
# $u = \sin \pi x \sin \pi y$. The load cannot be tested with $v_h$ itself, so it is
# $(f, Q v_h)$. The usual choice is $Q = \Pi$. The paper's is $Q = J$, where the companion
# $J v_h$ is a continuous piecewise polynomial with the dofs of $v_h$. For smooth data the two
# agree, and their curves lie on each other.

# %%
academic = forward.academic(comm, levels=3)
show(academic.comparisons["errors"])
report.draw(academic)
(smooth,) = academic.studies.values()

# %% [markdown]
# The $L^2$ errors are about a tenth below the printed ones: the paper only draws its mesh, and
# these octagons are our guess at it.
#
# ## A point load: the companion gives it a meaning
#
# For $f = \delta_c$ the load is $(J v_h)(c)$, wherever $c$ lies in its cell. The solution of
# Poisson's equation is then Green's function. It grows like $-\log |x - c| / 2\pi$, so it is not in
# $H^1$, and the best to hope for is $\mathrm{err}_0 \sim h$. This study is written out, as one of
# your own would be.

# %%
c = forward.CORNER_LOAD
responses, errors = [], []
for cells in (25, 100, 400, 1600):
    uh = forward.point_response(vemx.create_voronoi(comm, cells), setting.laplacian, c)
    responses.append(uh)
    errors.append(vemx.errornorm(uh, forward.green(c), relative=True))
rough = vemx.convergence_table(responses, {"err_0": errors})
show(rough)

left = right = None
if comm.rank == 0:
    _, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
vemx.plot(responses[2], left, points=[c])
_ = rough.plot(right)

# %% [markdown]
# The rate wobbles from level to level, because the meshes are unrelated and $c$ sits elsewhere in
# its cell each time. The fit is close to 1.
#
# ## A source from one mean
#
# Now $f$ is unknown. Given readings $m$ of the state $u$, which solves $-\Delta u = f$, we minimise
#
# $$|m - H u|^2 + \alpha \, |f|_{H^1}^2$$
#
# over the sources that vanish on the boundary. Here $H u$ is a single number, the mean over
# $\omega = [0.25, 0.75]^2$. The printed error of $f$ levels off near 2.96, which is worse than
# guessing $f = 0$. Ours tends to 0.043. The printed figure appears when $H$ integrates over
# $\omega$ while $m$ is still the mean: since $|\omega| = 1/4$, the source comes out four times too
# large, and its relative error is close to 3.

# %%
omega = inverse.omega(comm, levels=2)
for comparison in omega.comparisons.values():
    show(comparison)
report.draw(omega)
(one_mean,) = omega.studies.values()

# %% [markdown]
# ## A source from point values
#
# With $N$ sensors, $H u = ((J u_h)(x_i))_i$. The table shows $f_h(0.5, 0.5)$, whose true value is
# $2 \pi^2 = 19.74$. The paper gives neither $\alpha$ nor the noise for it, so both were **fitted**
# to the printed numbers: one offset of all readings, and for each entry an $\alpha$ that is a whole
# multiple of one unit. Sensors that are not vertices are dropped. Then the two agree to $10^{-6}$.

# %%
sizes = (2, 4, 8, 16)
centres = np.array([inverse.fitted_row(vemx.create_unit_square(comm, n, n), n) for n in sizes])
in_paper = np.transpose([printed.POINTS[f"N={count}"][: len(sizes)] for count in inverse.COUNTS])
for n, ours, theirs in zip(sizes, centres, in_paper, strict=True):
    pairs = [f"{a:.6f} ({b:.6f})" for a, b in zip(ours, theirs, strict=True)]
    show(f"n = {n:2}: {'  '.join(pairs)}")

# %% [markdown]
# The columns are $N = 1, 3, 5, 7$, with the printed numbers in brackets.
#
# ## Checks

# %%
assert academic.checks() and not academic.failures()
assert abs(smooth.fitted_rate("err_1, Q=J") - 1) < 0.1
assert abs(smooth.fitted_rate("err_0, Q=J") - 2) < 0.1
assert abs(rough.fitted_rate() - 1) < 0.15
assert abs(one_mean.fitted_rate("err(m)") - 2) < 0.1
assert one_mean.errors["err_1(f)"][-1] < 0.1
assert abs(omega.comparisons["integrated"].columns[1].ours[-1] - 3) < 0.1
assert np.abs(centres - in_paper).max() < 1e-6
