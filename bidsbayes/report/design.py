"""The design matrix as a figure, and in words."""

import itertools

import numpy as np

from bidsbayes.outputs.names import Key
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Picture, in_words, plural
from bidsbayes.report.figures import RED, encode, panels, short

_TERMS = {
    "motion6": "the six motion parameters",
    "motion24": "24 motion columns (Friston et al., 1996)",
    "interaction": "the sum and the difference of the cardiac and respiratory phases",
    "rvt": "respiration volume per time (Birn et al., 2008)",
    "hrv": "heart rate (Chang et al., 2009)",
    "acompcor": "anatomical CompCor components (Behzadi et al., 2007)",
}


def design_matrix(stored: Stored) -> tuple[list[str], list[str], np.ndarray]:
    """Names, families and (volumes, columns) values."""
    names, families = map(list, zip(*stored.facts["columns"], strict=True))
    return names, families, np.array(list(stored.table(Key(suffix="design")).values())[: len(names)], float).T


def picture(stored: Stored) -> Picture:
    names, families, matrix = design_matrix(stored)
    keep, tasks = stored.array("keep"), families.count("task")
    low, high = matrix[keep].min(axis=0), matrix[keep].max(axis=0)
    scaled = np.where(high > low, (matrix - low) / np.maximum(high - low, 1e-300), 1)
    # Task columns get a name each and three times the height; the others are named by family.
    tall = 3 if tasks <= 12 else 1
    labels = [(name, tall) for name in names[:tasks]] if tasks <= 12 else [(f"task ({tasks})", tasks)]
    labels += [
        (f"{family} ({size})" if (size := len(list(run))) > 1 else "", size)
        for family, run in itertools.groupby(families[tasks:])
    ]
    sizes = np.array([size for _, size in labels])
    figure, (axes,) = panels(height=float(np.clip(1 + 0.05 * sizes.sum(), 2, 4.2)), left=1.4)
    rows = np.repeat(scaled.T, [tall] * tasks + [1] * (len(names) - tasks), axis=0)
    axes.imshow(rows, aspect="auto", cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    axes.set_yticks(np.cumsum(sizes) - sizes / 2 - 0.5, [short(label, 20) for label, _ in labels])
    axes.vlines(np.flatnonzero(~keep), -0.5, len(rows) - 0.5, RED, linewidth=1.5)
    axes.tick_params(axis="y", length=0)
    axes.set_xlabel("Volume")
    caption = (
        "Each row is one column of the design, from its lowest value (black) to its highest; check that the "
        "conditions fall where you expect"
    )
    return Picture("Design", caption + ("." if keep.all() else ". Red volumes are left out."), encode(figure))


def _response(settings: dict) -> str:
    if "model" in settings:
        return "Events were convolved as the model specifies"
    name, *extras = settings.design.hrf.split("+")
    if name == "fir":
        return f"Each condition was modelled by a finite impulse response of {settings['design.fir_length']:g} s"
    shape = {"spm": "SPM's canonical response", "glover": "the response of Glover (1999)"}[name]
    derivatives = ["", " and its temporal derivative", " and its temporal and dispersion derivatives"][len(extras)]
    return f"Events were convolved with {shape}{derivatives}"


def preparation(stored: Stored) -> str:
    """What was done to a run's data before any model."""
    settings, facts = stored.settings, stored.facts
    text = "The data were the preprocessed images" if facts["preprocessed"] else "The data were the raw images"
    text += (
        f", smoothed within the mask by {settings['smoothing']:g} mm FWHM"
        if settings["smoothing"]
        else ", without further smoothing"
    )
    text += ", in percent of each voxel's mean." if settings.design.scaling == "percent" else ", in their own units."
    if "model" in settings:
        return (
            f"{text} The design was that of a BIDS Stats Model, with the columns "
            f"{', '.join(name for name, _ in facts['columns'])}."
        )
    drift = {
        "cosine": f"cosines with periods of {settings['design.high_pass']:g} s and longer",
        "polynomial": f"a polynomial drift of degree {settings['design.drift_order']}",
    }
    terms = ["a constant", *([drift[settings.design.drift]] if settings.design.drift in drift else [])]
    families = [family for _, family in facts["columns"]]
    orders = [f"{families.count(kind) // 2} {kind}" for kind in ("cardiac", "respiratory") if kind in families]
    words = _TERMS | {
        "retroicor": f"RETROICOR with {in_words(orders)} harmonics (Glover et al., 2000)",
        "unvr": f"principal components of the {settings.get('unvr.region')} region (uNVR; Madsen, 2009)",
    }
    terms += [words.get(term, f"the confounds {term}") for term in facts["nuisance"] if term != "outliers"]
    text += f" Nuisance columns were {in_words(terms)}."
    if "outliers" in facts["nuisance"]:
        text += f" Volumes with a framewise displacement above {settings['design.fd_threshold']:g} mm were censored."
    if type(settings.design.dummy_scans) is int and settings.design.dummy_scans:
        text += f" The first {plural(settings['design.dummy_scans'], 'volume')} of each run were left out."
    return text


def task_model(stored: Stored) -> str:
    when = (
        "at each slice's own time"
        if stored.facts.get("slicewise")
        else f"{stored.facts['reference']:.3g} s into each volume"
    )
    text = f"{_response(stored.settings)}, and the design was sampled {when}."
    if delay := stored.settings.get("design.delay"):
        text += f" All onsets were moved {abs(delay):g} s {'earlier' if delay < 0 else 'later'}."
    if periods := [f"{name} ({period:g} s)" for name, period in stored.settings.get("design.periods", {}).items()]:
        harmonics = plural(stored.settings.design.harmonics, "harmonic")
        text += f" The periodic conditions {in_words(periods)} were instead modelled by {harmonics} of their period."
    return text


def noise_model(stored: Stored) -> str:
    settings = stored.settings
    text = (
        "The noise had its own level in each voxel"
        + {
            "vb": " and in each volume, both learned from the data (Oikonomou et al., 2009)",
            "wls": ", and volumes were weighted by their least-squares residuals",
            "none": "",
        }[settings.noise.volumes]
    )
    if settings.noise.autocorrelation:
        return (
            f"{text}. Its autocorrelation was AR(1) plus white noise, with a distribution over voxels learned "
            "from each run."
        )
    return f"{text}. It was taken to be uncorrelated in time."
