"""The works that methods paragraphs and the manual cite, keyed by the words that cite them."""

import re
from dataclasses import dataclass
from typing import Literal

Kind = Literal["article", "inproceedings", "phdthesis", "misc"]

_VENUE_FIELDS = {"article": "journal", "inproceedings": "booktitle", "phdthesis": "school", "misc": "howpublished"}


@dataclass(frozen=True)
class Reference:
    """One published work. What is not known of it is left empty, and is not printed."""

    authors: str  # such as "Luo WL, Nichols TE"
    year: int
    title: str
    venue: str = ""  # the journal, the proceedings, or a thesis's university
    volume: str = ""
    pages: str = ""
    doi: str = ""
    kind: Kind = "article"  # BibTeX's type of entry

    def __str__(self) -> str:
        return self.text

    @property
    def text(self) -> str:
        """The full reference, as plain text on one line."""
        parts = [f"{self.authors} ({self.year}).", f"{self.title}."]
        if self.venue:
            parts.append(f"{self._source}.")
        if self.doi:
            parts.append(f"doi:{self.doi}")
        return " ".join(parts)

    @property
    def key(self) -> str:
        """The BibTeX key: the first author's surname and the year, such as ``luo2003``."""
        surname, _initials = self._names[0]
        return re.sub("[^a-z]", "", surname.lower()) + str(self.year)

    @property
    def bibtex(self) -> str:
        """One BibTeX entry, without a final newline."""
        fields = {
            "author": " and ".join(f"{surname}, {'. '.join(initials)}." for surname, initials in self._names),
            "title": "{" + self.title + "}",  # the inner braces keep the capitals of fMRI and Bayesian
            _VENUE_FIELDS[self.kind]: self.venue,
            "year": str(self.year),
            "volume": self.volume,
            "pages": self.pages.replace("-", "--"),
            "doi": self.doi,
        }
        lines = [f"  {name} = {{{value}}}," for name, value in fields.items() if value]
        return "\n".join([f"@{self.kind}{{{self.key},", *lines, "}"])

    @property
    def _names(self) -> list[list[str]]:
        """Each author's surname and initials."""
        return [author.rsplit(" ", 1) for author in self.authors.split(", ")]

    @property
    def _source(self) -> str:
        if self.kind == "phdthesis":
            return f"PhD thesis, {self.venue}"
        place = ":".join(part for part in (self.volume, self.pages) if part)
        return f"{self.venue} {place}".strip()


METHODS = {
    "Behzadi et al., 2007": Reference(
        authors="Behzadi Y, Restom K, Liau J, Liu TT",
        year=2007,
        title="A component based noise correction method (CompCor) for BOLD and perfusion based fMRI",
        venue="NeuroImage",
        volume="37",
        pages="90-101",
        doi="10.1016/j.neuroimage.2007.04.042",
    ),
    "Birn et al., 2008": Reference(
        authors="Birn RM, Smith MA, Jones TB, Bandettini PA",
        year=2008,
        title=(
            "The respiration response function: the temporal dynamics of fMRI signal fluctuations related to "
            "changes in respiration"
        ),
        venue="NeuroImage",
        volume="40",
        pages="644-654",
        doi="10.1016/j.neuroimage.2007.11.059",
    ),
    "Bovy et al., 2011": Reference(
        authors="Bovy J, Hogg DW, Roweis ST",
        year=2011,
        title=(
            "Extreme deconvolution: inferring complete distribution functions from noisy, heterogeneous and "
            "incomplete observations"
        ),
        venue="Annals of Applied Statistics",
        volume="5",
        pages="1657-1677",
        doi="10.1214/10-AOAS439",
    ),
    "Chang et al., 2009": Reference(
        authors="Chang C, Cunningham JP, Glover GH",
        year=2009,
        title="Influence of heart rate on the BOLD signal: the cardiac response function",
        venue="NeuroImage",
        volume="44",
        pages="857-869",
        doi="10.1016/j.neuroimage.2008.09.029",
    ),
    "Friston et al., 1996": Reference(
        authors="Friston KJ, Williams S, Howard R, Frackowiak RSJ, Turner R",
        year=1996,
        title="Movement-related effects in fMRI time-series",
        venue="Magnetic Resonance in Medicine",
        volume="35",
        pages="346-355",
        doi="10.1002/mrm.1910350312",
    ),
    "Glover (1999)": Reference(
        authors="Glover GH",
        year=1999,
        title="Deconvolution of impulse response in event-related BOLD fMRI",
        venue="NeuroImage",
        volume="9",
        pages="416-429",
        doi="10.1006/nimg.1998.0419",
    ),
    "Glover et al., 2000": Reference(
        authors="Glover GH, Li TQ, Ress D",
        year=2000,
        title="Image-based method for retrospective correction of physiological motion effects in fMRI: RETROICOR",
        venue="Magnetic Resonance in Medicine",
        volume="44",
        pages="162-167",
        doi="10.1002/1522-2594(200007)44:1<162::AID-MRM23>3.0.CO;2-E",
    ),
    "Luo and Nichols, 2003": Reference(
        authors="Luo WL, Nichols TE",
        year=2003,
        title="Diagnosis and exploration of massively univariate neuroimaging models",
        venue="NeuroImage",
        volume="19",
        pages="1014-1032",
        doi="10.1016/S1053-8119(03)00149-6",
    ),
    "Madsen, 2009": Reference(
        authors="Madsen KH",
        year=2009,
        title="Modelling strategies for functional magnetic resonance imaging",
        venue="Technical University of Denmark",
        kind="phdthesis",
    ),
    "Makni et al., 2004": Reference(
        authors="Makni S, Ciuciu P, Idier J, Poline JB",
        year=2004,
        title="Semi-blind deconvolution of neural impulse response in fMRI using a Gibbs sampling method",
        kind="misc",
    ),
    "Minka, 2000": Reference(
        authors="Minka TP",
        year=2000,
        title="Automatic choice of dimensionality for PCA",
        venue="Advances in Neural Information Processing Systems",
        volume="13",
        pages="598-604",
        kind="inproceedings",
    ),
    "Oikonomou et al., 2009": Reference(
        authors="Oikonomou VP, Tripoliti EE, Fotiadis DI",
        year=2009,
        title="A Bayesian spatio-temporal approach for the analysis of fMRI data with non-stationary noise",
        kind="misc",
    ),
    "Roussos et al., 2012": Reference(
        authors="Roussos E, Roberts S, Daubechies I",
        year=2012,
        title=(
            "Variational Bayesian learning of sparse representations and its application in functional neuroimaging"
        ),
        kind="misc",
    ),
    "Simes, 1986": Reference(
        authors="Simes RJ",
        year=1986,
        title="An improved Bonferroni procedure for multiple tests of significance",
        venue="Biometrika",
        volume="73",
        pages="751-754",
        doi="10.1093/biomet/73.3.751",
    ),
    "Stephan et al., 2009": Reference(
        authors="Stephan KE, Penny WD, Daunizeau J, Moran RJ, Friston KJ",
        year=2009,
        title="Bayesian model selection for group studies",
        venue="NeuroImage",
        volume="46",
        pages="1004-1017",
        doi="10.1016/j.neuroimage.2009.03.025",
    ),
    "Stephens, 2017": Reference(
        authors="Stephens M",
        year=2017,
        title="False discovery rates: a new deal",
        venue="Biostatistics",
        volume="18",
        pages="275-294",
        doi="10.1093/biostatistics/kxw041",
    ),
}

DATA = {
    "Gordon et al., 2017": Reference(
        authors=(
            "Gordon EM, Laumann TO, Gilmore AW, Newbold DJ, Greene DJ, Berg JJ, Ortega M, Hoyt-Drazen C, Gratton "
            "C, Sun H, Hampton JM, Coalson RS, Nguyen AL, McDermott KB, Shimony JS, Snyder AZ, Schlaggar BL, "
            "Petersen SE, Nelson SM, Dosenbach NUF"
        ),
        year=2017,
        title="Precision functional mapping of individual human brains",
        venue="Neuron",
        volume="95",
        pages="791-807",
        doi="10.1016/j.neuron.2017.07.011",
    ),
    "Haxby et al., 2001": Reference(
        authors="Haxby JV, Gobbini MI, Furey ML, Ishai A, Schouten JL, Pietrini P",
        year=2001,
        title="Distributed and overlapping representations of faces and objects in ventral temporal cortex",
        venue="Science",
        volume="293",
        pages="2425-2430",
        doi="10.1126/science.1063736",
    ),
    "Kasper et al., 2017": Reference(
        authors=(
            "Kasper L, Bollmann S, Diaconescu AO, Hutton C, Heinzle J, Iglesias S, Hauser TU, Sebold M, Manjaly "
            "ZM, Pruessmann KP, Stephan KE"
        ),
        year=2017,
        title="The PhysIO Toolbox for modeling physiological noise in fMRI data",
        venue="Journal of Neuroscience Methods",
        volume="276",
        pages="56-72",
        doi="10.1016/j.jneumeth.2016.10.019",
    ),
    "Schaefer et al., 2018": Reference(
        authors="Schaefer A, Kong R, Gordon EM, Laumann TO, Zuo XN, Holmes AJ, Eickhoff SB, Yeo BTT",
        year=2018,
        title="Local-global parcellation of the human cerebral cortex from intrinsic functional connectivity MRI",
        venue="Cerebral Cortex",
        volume="28",
        pages="3095-3114",
        doi="10.1093/cercor/bhx179",
    ),
    "Sengupta et al., 2016": Reference(
        authors="Sengupta A, Kaule FR, Guntupalli JS, Hoffmann MB, Häusler C, Stadler J, Hanke M",
        year=2016,
        title="A studyforrest extension, retinotopic mapping and localization of higher visual areas",
        venue="Scientific Data",
        volume="3",
        pages="160093",
        doi="10.1038/sdata.2016.93",
    ),
    "Wager et al., 2008": Reference(
        authors="Wager TD, Davidson ML, Hughes BL, Lindquist MA, Ochsner KN",
        year=2008,
        title="Prefrontal-subcortical pathways mediating successful emotion regulation",
        venue="Neuron",
        volume="59",
        pages="1037-1050",
        doi="10.1016/j.neuron.2008.09.006",
    ),
    "Woo et al., 2014": Reference(
        authors="Woo CW, Koban L, Kross E, Lindquist MA, Banich MT, Ruzic L, Andrews-Hanna JR, Wager TD",
        year=2014,
        title="Separate neural representations for physical pain and social rejection",
        venue="Nature Communications",
        volume="5",
        pages="5380",
        doi="10.1038/ncomms6380",
    ),
}

REFERENCES = METHODS | DATA
