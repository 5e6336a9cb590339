"""A contrast's pictures and their words, at any level."""

import numpy as np
from matplotlib.colors import ListedColormap

from bidsbayes.analyses.about import ContrastFacts, Contrasts
from bidsbayes.analyses.absence import Absence, analysed_brain
from bidsbayes.analyses.clusters import large_clusters
from bidsbayes.analyses.thresholds import ThresholdBasis
from bidsbayes.common.arrays import BoolArray, FloatArray
from bidsbayes.outputs.stored import Stored
from bidsbayes.report.blocks import Picture
from bidsbayes.report.brain import COOL, DIVERGING, WARM, Brain, Layer
from bidsbayes.report.figures import GREEN, ORANGE, PURPLE, for_print
from bidsbayes.report.section import Headline

_JOINT_Z = 3.09


def title_of(contrast: ContrastFacts) -> str:
    about = contrast.about
    if contrast.term:
        meaning = "" if contrast.term == "mean" else f"{about.meaning}; "
        return f"{contrast.name}: {contrast.term} ({meaning}n = {about.participants})"
    expression = about.expression or contrast.name
    return contrast.name if expression.strip("`") == contrast.name else f"{contrast.name} = {expression}"


def unit_of(stored: Stored) -> str:
    """What follows a number of the data's units."""
    return "%" if stored.settings.in_percent else " units"


def places(stored: Stored, count: int) -> str:
    """Such as ``3 vertices``."""
    one, several = stored.domain.nouns
    return f"{count:,} {one if count == 1 else several}"


def axis_label(stored: Stored, quantity: str) -> str:
    """A quantity's name with the data's units."""
    return f"{quantity} ({unit_of(stored).strip()})"


def _threshold(stored: Stored, contrast: ContrastFacts) -> float:
    """Release 0.1.0 recorded only the setting."""
    recorded = contrast.about.threshold
    return float(stored.settings.ppm.effect) if recorded is None else recorded


def threshold_of(stored: Stored, contrast: ContrastFacts) -> str:
    """The effect that a contrast's PPM asks about, with its unit."""
    return f"{_threshold(stored, contrast):.3g}{unit_of(stored)}"


def cut_of(stored: Stored, contrast: ContrastFacts) -> float:
    recorded = contrast.about.probability_cut
    return stored.settings.ppm.probability if recorded is None else recorded


def rate_of(stored: Stored) -> str | None:
    """The false discovery rate in words, if one set the cut."""
    rate = stored.settings.ppm.fdr
    return None if rate == "off" else f"a Bayesian false discovery rate of {100 * rate:g}%"


def _origin(stored: Stored, contrast: ContrastFacts) -> str:
    """A sentence on a threshold that is not simply ppm.effect."""
    basis = contrast.about.threshold_basis or ThresholdBasis.SETTING
    is_the_setting = basis == ThresholdBasis.SETTING
    factor = contrast.about.slope_factor or 1.0
    if factor == 1:
        return "" if is_the_setting else f" The threshold is {basis}."
    size = f"{_threshold(stored, contrast) / factor:.3g}{unit_of(stored)}"
    if not is_the_setting:
        size += f" ({basis})"
    return f" The threshold is per unit of the covariate or modulator, and equals {size} per sd of it."


def _surviving(stored: Stored, probability: FloatArray, cut: float) -> BoolArray:
    """The voxels past the cut, in clusters of at least ppm.min_cluster."""
    chosen = probability > cut
    if not stored.settings.ppm.min_cluster:
        return chosen
    surviving = np.zeros_like(chosen)
    for cluster in large_clusters(stored.domain, chosen, probability, stored.settings.ppm):
        surviving[cluster.members] = True
    return surviving


def _joint_finding(stored: Stored, contrast: ContrastFacts) -> str:
    found = int(np.sum(stored.map(contrast.key.with_stat("z")) > _JOINT_Z))
    return f"Joint test: {places(stored, found)} with z above {_JOINT_Z} (p < 0.001, uncorrected)."


def _finding(stored: Stored, contrast: ContrastFacts) -> str:
    cut = cut_of(stored, contrast)
    effect = threshold_of(stored, contrast)
    above = int(_surviving(stored, stored.map(contrast.key.with_stat("ppm")), cut).sum())
    below = int(_surviving(stored, stored.map(contrast.key.with_stat("ppmneg")), cut).sum())
    rate = rate_of(stored)
    criterion = f"at {rate} (probability over {cut:.3g})" if rate else f"with probability over {cut:.3g}"
    if not above and not below:
        return f"No cluster is beyond ±{effect} {criterion}."
    return f"{places(stored, above)} above {effect} and {below:,} below -{effect}, {criterion}."


def headline(stored: Stored, contrast: ContrastFacts) -> Headline:
    if contrast.joint:
        return Headline(title_of(contrast), _joint_finding(stored, contrast), anchor_of(stored, contrast))
    return Headline(
        title_of(contrast), _finding(stored, contrast) + _origin(stored, contrast), anchor_of(stored, contrast)
    )


def headlines(stored: Stored) -> list[Headline]:
    return [headline(stored, contrast) for contrast in stored.facts(Contrasts).contrasts]


def joint_picture(stored: Stored, brain: Brain, contrast: ContrastFacts) -> Picture:
    z = stored.map(contrast.key.with_stat("z"))
    found = z > _JOINT_Z
    layer = Layer(z, WARM, (_JOINT_Z, max(6, z.max())), "z", found)
    caption = "A joint test has no one effect, so this is its classical z, cut at p < 0.001 without correction."
    return Picture("", caption, brain.draw([layer], interest=found))


def figure_name(stored: Stored, contrast: ContrastFacts, kind: str) -> str:
    return f"{stored.stem.prefix(stored.analysis)}{contrast.key.table(kind).tail}.png"


def anchor_of(stored: Stored, contrast: ContrastFacts) -> str:
    return figure_name(stored, contrast, "map").removesuffix("_map.png")


def findings_layers(stored: Stored, contrast: ContrastFacts) -> tuple[Layer, Layer]:
    """The negative and the positive findings, coloured by their posterior means."""
    cut = cut_of(stored, contrast)
    mean = stored.map(contrast.key.with_stat("postmean"))
    negative = _surviving(stored, stored.map(contrast.key.with_stat("ppmneg")), cut)
    positive = _surviving(stored, stored.map(contrast.key.with_stat("ppm")), cut)
    sizes = np.abs(mean[negative | positive])
    high = float(f"{np.percentile(sizes, 98):.2g}") if len(sizes) else 1.0
    return (
        Layer(-mean, COOL, (0, high), axis_label(stored, "Negative effect"), negative),
        Layer(mean, WARM, (0, high), axis_label(stored, "Positive effect"), positive),
    )


def overview(stored: Stored, brain: Brain, contrast: ContrastFacts) -> Picture:
    effect = threshold_of(stored, contrast)
    caption = (
        f"The posterior mean where the probability is over {cut_of(stored, contrast):.3g} that the effect is above "
        f"{effect} (warm) or below -{effect} (cool), on {brain.underlay.words}."
    )
    figure = brain.overview(*findings_layers(stored, contrast))
    return for_print(figure, "", caption, figure_name(stored, contrast, "map"))


def _verdict_caption(stored: Stored, contrast: ContrastFacts, absence: Absence, analysed: BoolArray) -> str:
    unit = unit_of(stored)
    caption = (
        f"Negligible means that a place's own data, without the prior, give a probability over "
        f"{stored.settings.ppm.probability:g} to an effect within ±{absence.size:.3g}{unit}. Undecided is not absent: "
        "the data allow an effect there. The lower row shows what they rule out, as the size within which each effect "
        f"lies with probability 0.95; its median is {np.median(absence.bound[analysed]):.2g}{unit}. To ask about "
        "another size, set ppm.negligible."
    )
    if contrast.about.brain_voxels:
        caption += " The shares and the median are those inside the brain."
    if absence.size > _threshold(stored, contrast):
        caption += " An effect that passes the threshold but lies within that size is shown as present."
    if contrast.about.negligible is None:
        caption += " An earlier release made these posteriors, whose intervals can be too narrow. Run the level again."
    return caption


def verdicts(stored: Stored, brain: Brain, contrast: ContrastFacts) -> Picture:
    """Where the effect is present, where it is negligible, and where the data do not decide."""
    cut = cut_of(stored, contrast)
    absence = Absence.of(stored, contrast, _threshold(stored, contrast))
    above = stored.map(contrast.key.with_stat("ppm"))
    below = stored.map(contrast.key.with_stat("ppmneg"))
    analysed = analysed_brain(stored, contrast)
    is_present = np.maximum(above, below) > cut
    is_negligible = (absence.probability > stored.settings.ppm.probability) & ~is_present
    kinds = [
        ("Present", ORANGE, is_present, 1.0),
        ("Negligible", GREEN, is_negligible, 0.75),
        ("Undecided", PURPLE, analysed & ~is_present & ~is_negligible, 0.45),
    ]
    layers = []
    for name, colour, where, opacity in kinds:
        share = [(0.5, f"{where[analysed].mean():.1%}")]
        layers.append(Layer(above, ListedColormap([colour]), (0, 1), name, opacity * where, share, spares_air=True))
    highest = float(np.percentile(absence.bound[analysed], 95))
    bound = Layer(absence.bound, "viridis", (0, highest), axis_label(stored, "Bound"), analysed, spares_air=True)
    caption = _verdict_caption(stored, contrast, absence, analysed)
    return Picture("Present, negligible or undecided", caption, brain.draw(layers, [bound], interest=is_present))


def before_and_after(stored: Stored, brain: Brain, contrast: ContrastFacts) -> Picture:
    effect = stored.map(contrast.key.with_stat("effect"))
    mean = stored.map(contrast.key.with_stat("postmean"))
    limit = max(float(np.percentile(np.abs(mean), 99.5)), float(np.percentile(np.abs(effect), 90)))
    before = Layer(effect, DIVERGING, (-limit, limit), axis_label(stored, "Estimate"))
    after = Layer(mean, DIVERGING, (-limit, limit), axis_label(stored, "Posterior mean"))
    caption = (
        "Each place's own estimate (above), and its posterior mean under the spatial prior (below). Noise should fade, "
        "while real effects keep their height and their edges."
    )
    interest = np.abs(mean) > limit / 2
    title = "Before and after the spatial prior"
    return Picture(title, caption, brain.draw([before], [after], interest=interest))
