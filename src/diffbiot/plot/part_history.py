"""The course of a transient on a part."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from diffbiot.plot.figure import LITERAL, fitted, light_frame, new_figure, note

_MOST_CURVES = 10


def part_history(record: dict[str, Any], title: str = "") -> Figure:
    """The probes and the outflows of a record that `simulate` writes."""
    times, probes = np.array(record["times"]), record["probes"].items()
    panels = {
        "pressure": {name: probe["pressure"] for name, probe in probes},
        "size of the displacement": {
            name: np.linalg.norm(probe["displacement"], axis=1) for name, probe in probes
        },
        "volume that has left": {name: row for name, row in record["outflow"].items() if any(row)},
    }
    figure = new_figure(7, 8)
    for axes, (label, curves) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        for name, values in list(curves.items())[:_MOST_CURVES]:
            axes.plot(times, values, "o-", ms=3, lw=1.4, label=f" {fitted(name, 20, lines=1)}")
        if curves:
            legend = axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
            for text in legend.get_texts():
                text.set(**LITERAL)
        else:
            note(axes, "none" if "volume" in label else "no probes")
        axes.set_ylabel(label)
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 4))
        light_frame(axes)
    later, bottom = times[times > 0], figure.axes[-1]
    if len(later) and later[-1] > 30 * later[0] and np.median(later) < 0.2 * later[-1]:
        bottom.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(later[0])), linscale=0.3)
        bottom.set_xlim(times[0], 1.2 * times[-1])
    bottom.set_xlabel("time")
    figure.suptitle(fitted(title, 75), size=11, **LITERAL)
    figure.align_ylabels()
    return figure
