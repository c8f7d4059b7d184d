"""The geometries of the examples."""

import itertools

import matplotlib.pyplot as plt
from matplotlib.patches import Polygon, Rectangle

STEEL, WATER, RED = "#B8C4CE", "#C6DDEC", "#D55E00"


def _sheet(width, height):
    axes = plt.subplots(figsize=(width, height), layout="constrained")[1]
    axes.set(aspect="equal")
    axes.axis("off")
    return axes


def _force(axes, start, end, label, place):
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": RED, "lw": 2})
    axes.text(*place, label, color=RED, va="center")


def _wall(axes, x, low, high, width):
    axes.add_patch(Rectangle((x - width, low), width, high - low, fill=False, hatch="///", lw=0))
    axes.plot([x, x], [low, high], "k")


def bar():
    axes = _sheet(6, 1.1)
    _wall(axes, 0, -0.7, 0.7, 0.3)
    axes.add_patch(Rectangle((0, -0.3), 6, 0.6, fc=STEEL, ec="k"))
    axes.text(3, 0, "450 mm², strength in MPa", ha="center", va="center")
    _force(axes, (6, 0), (7.2, 0), "load in kN", (7.3, 0))
    axes.set(xlim=(-0.4, 9))


def tie():
    axes = _sheet(6.5, 1.6)
    _wall(axes, 0, -1.1, 1.1, 0.3)
    axes.add_patch(Rectangle((0, -0.7), 5, 1.4, fc=STEEL, ec="k"))
    axes.plot([0, 6.4], [0, 0], "k-.", lw=0.6)
    _force(axes, (5, 0.35), (6.4, 0.35), "load", (6.5, 0.35))
    axes.text(5.2, -0.3, "offset", va="center")
    axes.annotate("", (5.5, 0.42), (5.5, -0.07), arrowprops={"arrowstyle": "<->"})
    axes.add_patch(Rectangle((8, -0.7), 0.45, 1.4, fc=STEEL, ec="k", hatch="//"))
    axes.text(8.55, 0, "width", va="center")
    axes.text(8.22, -1, "thickness", ha="center", va="center")
    axes.set(xlim=(-0.4, 9.6), ylim=(-1.2, 1.2))


def dam():
    axes = _sheet(7, 3)
    layers = (
        (-5, 5, "#E3D5B8", "gravel, 5 m: kxx2, kyy2"),
        (-20, 15, "#F3ECD8", "sand, 15 m: kxx1, kyy1"),
    )
    for bottom, depth, color, label in layers:
        axes.add_patch(Rectangle((-45, bottom), 90, depth, fc=color, ec="k", lw=0.5))
        axes.text(-44, bottom + 2.5, label, va="center")
    axes.add_patch(Rectangle((-45, -22), 90, 2, fill=False, hatch="///", lw=0))
    axes.add_patch(Rectangle((-45, 0), 35, 8.5, fc=WATER))
    axes.text(-44, 4, "water: hD, 7 to 10 m", va="center")
    axes.add_patch(Polygon([(-10, 0), (-10, 11), (-5, 11), (10, 0)], fc=STEEL, ec="k"))
    axes.text(-3, 2, "20 m", ha="center")
    axes.plot([0, 0], [0, -8], "k", lw=3)
    axes.text(1.5, -7, "sheet pile, 8 m", va="center")
    arrow = {"arrowstyle": "-|>", "color": "#0072B2", "lw": 2, "connectionstyle": "arc3,rad=0.6"}
    axes.annotate("", (28, 1), (-13, -3), arrowprops=arrow)
    axes.text(24, 3, "discharge", color="#0072B2")
    axes.set(xlim=(-46, 46), ylim=(-23, 12))


def ten_bar():
    axes = _sheet(4.5, 2.4)
    _wall(axes, 0, -0.15, 1.15, 0.1)
    for a, b in itertools.combinations(itertools.product(range(3), range(2)), 2):
        if b[0] - a[0] == 1 or a[0] == b[0] > 0:
            axes.plot(*zip(a, b), "o-", color="#4A5A68")
    _force(axes, (1, 0), (1, -0.45), "P1", (1.05, -0.35))
    _force(axes, (2, 0), (2, -0.45), "P2", (2.05, -0.35))
    _force(axes, (2.5, 1), (2.03, 1), "P3", (2.3, 1.12))
    axes.text(0.5, 1.08, "q = 1 m", ha="center")
    axes.set(xlim=(-0.15, 2.6), ylim=(-0.5, 1.25))
