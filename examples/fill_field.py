"""Fit a field, hide parts of a new one, and draw the reconstruction with its uncertainty."""

import matplotlib.pyplot as plt
import numpy as np

import jaxggm

SIDE = 48
rng = np.random.default_rng(0)
row, column = np.indices((SIDE, SIDE))


def simulate():
    """A Matérn field that is calm on the left, and three times as variable on the right."""
    wave = 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(2 * SIDE))
    gain = 1 / (0.03 + wave[:, None] + wave)
    field = np.fft.ifft2(np.fft.fft2(rng.standard_normal(gain.shape)) * gain).real
    return field[:SIDE, :SIDE] * (1 + 2 * column / (SIDE - 1)) / 4


# Each cell is joined to the 12 that lie within two steps.
grid = jaxggm.Grid((SIDE, SIDE), radius=2)
fit = jaxggm.fit(np.array([simulate() for _ in range(500)]), grid)

truth = simulate()
hidden = (np.hypot(row - 17, column - 12) < 7) | (np.hypot(row - 17, column - 35) < 7)
hidden |= (row >= 34) & (row < 39)
x = np.where(hidden, np.nan, truth)

filled, sd = fit.impute(x, standard_deviations=True)
inside = np.abs(filled - truth)[hidden] < 1.96 * sd[hidden]
print(f"{hidden.sum()} cells were hidden, and {inside.mean():.0%} lie in their 95% intervals.")

figure, axes = plt.subplots(1, 4, figsize=(11, 2.9), layout="constrained")
limit, colours = np.abs(truth).max(), plt.get_cmap("RdBu_r").with_extremes(bad="0.35")
for ax, values in zip(axes, (truth, x, filled), strict=False):
    image = ax.imshow(values, cmap=colours, vmin=-limit, vmax=limit)
figure.colorbar(image, ax=axes[2], shrink=0.8)
figure.colorbar(axes[3].imshow(sd, cmap="Purples"), ax=axes[3], shrink=0.8)
titles = ("The field", "What is observed", "Reconstruction", "Its standard deviation")
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("field.png", dpi=120)
