"""``evidence`` at the group level: summed log Bayes factors, and the share of participants with a task effect."""

import numpy as np

from bidsbayes.analyses.groups.cohort import GroupAnalysis, GroupData, Member, enough, tell_left_out
from bidsbayes.analyses.groups.stack import Stack, common_grid
from bidsbayes.common.arrays import FloatArray, IntArray
from bidsbayes.inputs.images import read_volume
from bidsbayes.models.prevalence import model_share
from bidsbayes.outputs.names import Key
from bidsbayes.outputs.results import Result


def _read(member: Member) -> tuple[IntArray, FloatArray]:
    total = np.sum([np.nan_to_num(read_volume(file.path)[1].ravel(order="F")) for file in member.files], axis=0)
    voxels = np.flatnonzero(total)
    return voxels, total[voxels, None]


def analyse(data: GroupData) -> Result:
    (cohort,) = data.cohorts
    enough(cohort)
    tell_left_out(cohort)
    paths = [file.path for file in cohort.files]
    with Stack(data, cohort.members, common_grid(paths), 1, _read) as stack:
        total, share = np.hstack(stack.each_slab(lambda v: [np.nansum(v[0], axis=0, dtype=float), model_share(v[0])]))
    facts = {"cohorts": [cohort.facts]}
    files = {Key("logbf"): total, Key("share"): share}
    return Result(stack.voxels, stack.voxels.mask * 1.0, dict(files), sources=dict.fromkeys(files, paths), facts=facts)


GROUP = GroupAnalysis(lambda file: file.entities.get("stat") == "logbf" and "contrast" not in file.entities, analyse)
