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
# The paper behind vemx ends with six tables. This notebook recomputes three of them on their coarse
# meshes, with the code in the folder `paper`. [The comparison with the paper](../docs/paper.md) has
# all six at full size, and its point loads are like the one in [an earlier
# tutorial](rough_loads.py).
#
# All use virtual elements of degree 1 on the unit square. The errors are those of the solution's
# projection $\Pi u_h$, which is linear in each cell. One is for the values, and one for the
# gradient, taken cell by cell:
#
# $$\mathrm{err}_0 = \frac{\|u - \Pi u_h\|_{L^2}}{\|u\|_{L^2}}, \qquad
#   \mathrm{err}_1 = \frac{\|\nabla u - \nabla \Pi u_h\|_{L^2}}{\|\nabla u\|_{L^2}}.$$

# %%
import numpy as np
from mpi4py import MPI
from paper import forward, inverse, printed, report

import vemx

comm = MPI.COMM_WORLD


def show(thing):
    if comm.rank == 0:
        print(thing)


# %% [markdown]
# ## A smooth load: the companion loses no accuracy
#
# We solve $-\operatorname{div}(A \nabla u + b u) + \gamma u = f$ with variable coefficients $A$,
# $b$ and $\gamma$, for $u = \sin \pi x \sin \pi y$. A test function $v$ is not known inside the
# cells, so the load is $\int f\,Qv$ with a stand-in $Qv$. The usual one is the projection,
# $Q = \Pi$. The paper's is the continuous companion, $Q = J$.

# %%
academic = forward.academic(comm, levels=3)
show(academic.comparisons["errors"])
report.draw(academic)
(smooth,) = academic.studies.values()

# %% [markdown]
# For this smooth load the two choices agree, and their curves lie on each other. Our
# $\mathrm{err}_0$ is about a tenth below the printed one: the paper only draws its mesh, and these
# octagons are our guess at it.

# %% [markdown]
# ## A source from one mean
#
# Now $f$ is unknown, and $u$ solves $-\Delta u = f$. The sensors make readings $Hu$ of it. Given
# measured values $m$, we minimise
#
# $$|m - H u|^2 + \alpha \int |\nabla f|^2$$
#
# over the sources that vanish on the boundary. Here $Hu$ is a single number, the mean over
# $\omega = [0.25, 0.75]^2$.

# %%
omega = inverse.omega(comm, levels=2)
for comparison in omega.comparisons.values():
    show(comparison)
report.draw(omega)
(one_mean,) = omega.studies.values()

# %% [markdown]
# One reading gives the true source's shape closely, because that is a single smooth bump. Our error
# of $f$ tends to 0.043, but the printed one to 2.96, which is worse than guessing $f = 0$. The
# second table shows that this figure appears when $H$ integrates over $\omega$ while $m$ is still
# the mean. As $\omega$ has the area $1/4$, the source then comes out four times too large.
#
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
assert abs(one_mean.fitted_rate("err(m)") - 2) < 0.1
assert one_mean.errors["err_1(f)"][-1] < 0.1
assert abs(omega.comparisons["integrated"].columns[1].ours[-1] - 3) < 0.1
assert np.abs(centres - in_paper).max() < 1e-6
