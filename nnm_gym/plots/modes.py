"""The figures of the paper's modal analysis, and those that any model has, with its video."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nnm_gym.envs.rendering import SIZE, Canvas
from nnm_gym.modes import Eigenmanifold
from nnm_gym.physics.dynamics import potential_energy, trig_of
from nnm_gym.plots.style import JOINT_COLOURS, MODE_COLOURS, styled, write_video
from nnm_gym.support.checks import Array

Manifolds = Sequence[Eigenmanifold]

_NAMES = ("q1, rad", "q2, rad", "q̇1, rad/s", "q̇2, rad/s")
_PHASES = np.linspace(-np.pi, np.pi, 721)
_SHARES = np.linspace(0.05, 0.98, 10)  # the energies of the drawn orbits, as fractions of E_max
_EXAMPLE_SHARE = 0.85  # the paper shows the orbit at 11 J
_FPS, _FRAMES = 25, 100  # of each orbit in a video, which shows two periods


def _energies(manifold: Eigenmanifold) -> Array:
    """Returns energies from zero to the highest orbit's, spaced densely at both ends."""
    return manifold.top_energy / (1 + np.exp(-np.linspace(-9, 14, 500)))


def _orbit(manifold: Eigenmanifold, share: float) -> Array:
    return manifold.orbit(share * manifold.pendulum.max_energy, _PHASES / (2 * np.pi))


def _line_style(manifold: Eigenmanifold) -> dict[str, Any]:
    colour = MODE_COLOURS.get(manifold.mode, f"C{manifold.mode + (manifold.mode > 3) - 1}")
    return {"color": colour, "label": f"mode {manifold.mode}"}


def _joints(manifold: Eigenmanifold) -> Sequence[str]:
    return manifold.settings.get("joints", ("shoulder", "elbow"))


def turning_points(manifolds: Manifolds) -> Figure:
    with styled(3.4 * len(manifolds) + 1, 3.4) as figure:
        row = figure.subplots(1, len(manifolds), squeeze=False)[0]
        for axes, manifold in zip(row, manifolds, strict=True):
            energies = _energies(manifold)
            for joint, name in enumerate(_joints(manifold)):
                own, opposite = manifold.orbit(energies[:, None], [0, 0.5])[..., joint].T
                axes.plot(energies, own, f"C{joint}", label=name)
                axes.plot(energies, opposite, f"C{joint}--", lw=0.8)
            axes.set(xlabel="energy, J", title=f"Mode {manifold.mode}")
        row[0].set_ylabel("turning points, rad or m\n(solid: the generator)")
        figure.legend(*row[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def generators(manifolds: Manifolds) -> Figure:
    with styled(5, 7) as figure:
        axes = figure.add_subplot(xlabel=_NAMES[0], ylabel=_NAMES[1], aspect="equal")
        axes.set_title("Generators, some orbits, and the potential's contours")
        axes.grid(False)
        widest = np.abs([each.generator(_energies(each)) for each in manifolds]).max(axis=(0, 1))
        q1, q2 = np.meshgrid(*np.linspace(-1, 1, 200) * (np.maximum(widest, np.pi)[:, None] + 0.4))
        potential = potential_energy(manifolds[0].pendulum.coefficients, trig_of(q1, q2))
        axes.contour(q1, q2, potential, 10, colors="0.8", linewidths=0.6, linestyles="dashed")
        for manifold in manifolds:
            for share in _SHARES:
                axes.plot(*_orbit(manifold, share).T[:2], color="0.45", lw=0.5)
            generator = manifold.generator(_energies(manifold))
            axes.plot(*generator.T, lw=2, **_line_style(manifold))
            axes.plot(*-generator.T, "--", lw=2, color=MODE_COLOURS[manifold.mode])
            axes.plot(*np.outer(generator[-1], (1, -1)), "o", color="purple")
        axes.plot(0, 0, "o", color="white", markeredgecolor="k")
        axes.legend(loc="upper right")
    return figure


def torus(manifolds: Manifolds) -> Figure:
    def on_torus(q1: Any, q2: Any) -> tuple[Array, Array, Array]:
        radius = 2 + 0.8 * np.cos(q2)
        return radius * np.cos(q1), radius * np.sin(q1), 0.8 * np.sin(q2)

    with styled(6.5, 4.5) as figure:
        axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
        axes.set_title("Generators on the torus: from hanging (white) to upright (purple)")
        mesh = np.meshgrid(_PHASES[::15], _PHASES[::30])
        axes.plot_wireframe(*on_torus(*mesh), color="0.85", lw=0.5)
        for manifold in manifolds:
            generator = manifold.generator(_energies(manifold))
            axes.plot(*on_torus(*generator.T), lw=2, **_line_style(manifold))
            axes.plot(*on_torus(*-generator.T), "--", lw=2, color=MODE_COLOURS[manifold.mode])
        for q1, colour in ((0, "white"), (np.pi, "purple")):
            axes.plot(*on_torus(q1, 0), "o", color=colour, markeredgecolor="k", markersize=8)
        axes.set_box_aspect((1, 1, 0.3), zoom=1.4)
        axes.view_init(42, -60)
        axes.set_axis_off()
        axes.legend(loc="lower right")
    return figure


def periods(manifolds: Manifolds) -> Figure:
    with styled(5.5, 3.6) as figure:
        axes = figure.add_subplot(xlabel="energy, J", ylabel="period, s", title="Periods")
        for manifold in manifolds:
            energies = _energies(manifold)
            axes.plot(energies, manifold.period(energies), **_line_style(manifold))
        longest = max(float(each.period(0.999 * each.top_energy)) for each in manifolds)
        axes.set_ylim(0, 1.1 * longest)
        axes.legend()
    return figure


def multipliers(manifolds: Manifolds) -> Figure:
    with styled(5.5, 3.6) as figure:
        axes = figure.add_subplot(xlabel="energy, J", ylabel="log10 |λ|", ylim=(-4, 4))
        axes.set_title("Multipliers: an orbit is stable where all are at 0")
        for manifold in manifolds:
            energies = _energies(manifold)
            sizes = np.log10(np.abs(manifold.multipliers(energies)))
            axes.plot(energies, sizes[:, 0], **_line_style(manifold))
            others = np.delete(sizes, [0, len(sizes.T) // 2 - 1, len(sizes.T) // 2], axis=1)
            axes.plot(energies, others, color=_line_style(manifold)["color"])
        axes.legend()
    return figure


def orbit_in_time(manifolds: Manifolds) -> Figure:
    with styled(4.5 * len(manifolds), 4.5) as figure:
        grid = figure.subplots(2, len(manifolds), sharex="col", squeeze=False)
        for (angles, speeds), manifold in zip(grid.T, manifolds, strict=True):
            energy, names = _EXAMPLE_SHARE * manifold.top_energy, _joints(manifold)
            shares = np.linspace(0, 1, 400)
            times, states = shares * manifold.period(energy), manifold.orbit(energy, shares)
            for joint, name in enumerate(names):
                angles.plot(times, states[:, joint], f"C{joint}", label=name)
                speeds.plot(times, states[:, len(names) + joint], f"C{joint}")
            unit = "rad or m" if "joints" in manifold.settings else "rad"
            angles.set(title=f"Mode {manifold.mode} at {energy:.3g} J", ylabel=f"q, {unit}")
            speeds.set(xlabel="time, s", ylabel=f"q̇, {unit} per s")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return figure


def cartesian(manifolds: Manifolds) -> Figure:
    shares = (0.1, 0.35, 0.6, _EXAMPLE_SHARE, 0.99)
    with styled(11, 2.4 * len(manifolds)) as figure:
        grid = figure.subplots(len(manifolds), len(shares), squeeze=False)
        for row, manifold in zip(grid, manifolds, strict=True):
            lengths = np.array(manifold.pendulum.length)
            for axes, share in zip(row, shares, strict=True):
                angles = np.cumsum(_orbit(manifold, share)[:, :2], axis=1)
                x, y = np.cumsum(lengths * np.array([np.sin(angles), -np.cos(angles)]), axis=2)
                for joint in range(2):
                    axes.plot(x[:, joint], y[:, joint], JOINT_COLOURS[joint])
                turning = len(_PHASES) // 2
                axes.plot([0, *x[turning]], [0, *y[turning]], "o-", color="0.25", markersize=3)
                view = np.array([-1.08, 1.08]) * lengths.sum()
                title = f"mode {manifold.mode}, {share * manifold.pendulum.max_energy:.3g} J"
                axes.set(xlim=view, ylim=view, aspect="equal", title=title)
                axes.set_axis_off()
    return figure


def projections(manifolds: Manifolds) -> Figure:
    top = manifolds[0].pendulum.max_energy
    with styled(14, 2.5 * len(manifolds)) as figure:
        grid = figure.subplots(len(manifolds), 6, squeeze=False)
        for row, manifold in zip(grid, manifolds, strict=True):
            orbits = [_orbit(manifold, share) for share in _SHARES]
            for axes, (i, j) in zip(row, combinations(range(4), 2), strict=True):
                for share, orbit in zip(_SHARES, orbits, strict=True):
                    axes.plot(orbit[:, i], orbit[:, j], color=colormaps["viridis"](share), lw=0.8)
                axes.set(xlabel=_NAMES[i], ylabel=_NAMES[j])
            row[0].set_title(f"mode {manifold.mode}")
            row[1].set(facecolor="#eef8ee", title="the phase's plane")
        scale = ScalarMappable(Normalize(0, top), "viridis")
        figure.colorbar(scale, ax=grid, label="energy, J", pad=0.01)
    return figure


def surfaces(manifolds: Manifolds) -> Figure:
    with styled(14, 3.3 * len(manifolds)) as figure:
        for row, manifold in enumerate(manifolds):
            shares = 0.995 * np.sin(np.linspace(0, np.pi / 2, 40)) ** 2  # dense at both ends
            energies, phases = np.meshgrid(shares * manifold.top_energy, _PHASES[::6])
            phased = manifold.phase_energy >= energies.max()
            phases, along = (phases, "phase, rad") if phased else (phases / (2 * np.pi), "periods")
            states = (manifold.state if phased else manifold.orbit)(energies, phases)
            for k, name in enumerate(_NAMES):
                axes: Any = figure.add_subplot(len(manifolds), 4, 4 * row + k + 1, projection="3d")
                colour = MODE_COLOURS[manifold.mode]
                axes.plot_surface(energies, phases, states[..., k], color=colour, rcount=121, lw=0)
                axes.set(xlabel="energy, J", ylabel=along, title=f"mode {manifold.mode}: {name}")
                axes.set_box_aspect(None, zoom=0.85)
                axes.view_init(28, -150)
    return figure


_ALL = generators, torus, periods, orbit_in_time, cartesian, projections, surfaces, multipliers
FIGURES = {figure.__name__: figure for figure in _ALL}
MODEL_FIGURES = {"generators": turning_points}
MODEL_FIGURES |= {x.__name__: x for x in (periods, orbit_in_time, multipliers)}


def film(model: Any, manifolds: Manifolds, path: Path) -> None:
    """Film each mode at the energy of `orbit_in_time`, looking along the axis of least motion."""
    canvas, data = Canvas(model, SIZE, SIZE), mujoco.MjData(model)
    energies = [_EXAMPLE_SHARE * each.top_energy for each in manifolds]
    shares, places = 2 * np.arange(_FRAMES) / _FRAMES, []
    paths = [x.orbit(e, shares)[:, : model.nq] for x, e in zip(manifolds, energies, strict=True)]
    for data.qpos in np.vstack(paths):
        mujoco.mj_kinematics(model, data)
        far_ends = (2 * data.xipos - data.xpos)[model.body_mass > 0]
        places.append(np.vstack([data.xanchor, far_ends]))
    low, high = np.min(places, axis=(0, 1)), np.max(places, axis=(0, 1))
    along = np.ptp(places, axis=0).max(axis=0)[[1, 0, 2]].round(6).argmin()
    canvas.camera.azimuth, canvas.camera.elevation = ((80, -10), (10, -10), (90, -70))[along]
    canvas.camera.lookat = (low + high) / 2
    canvas.camera.distance = 1.7 * max(*(high - low), 4 * model.stat.meansize)
    canvas.options.flags[mujoco.mjtVisFlag.mjVIS_INERTIA] = not model.geom_bodyid.any()

    def frames() -> Iterator[Any]:
        for manifold, energy, poses in zip(manifolds, energies, paths, strict=True):
            for time, qpos in zip(shares * manifold.period(energy), poses, strict=True):
                canvas.pose(qpos)
                canvas.paint("mode\nenergy\ntime", f"{manifold.mode}\n{energy:.3g} J\n{time:.3g} s")
                yield canvas.pixels()

    write_video(path, frames(), SIZE, _FPS)
    canvas.free()
