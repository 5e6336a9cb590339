"""The works that methods paragraphs cite, keyed by the words that cite them."""

REFERENCES = {
    "Behzadi et al., 2007": "Behzadi Y, Restom K, Liau J, Liu TT (2007). NeuroImage 37:90-101.",
    "Friston et al., 1996": (
        "Friston KJ, Williams S, Howard R, Frackowiak RSJ, Turner R (1996). Magnetic Resonance in Medicine 35:346-355."
    ),
    "Glover (1999)": "Glover GH (1999). NeuroImage 9:416-429.",
    "Oikonomou et al., 2009": (
        "Oikonomou VP, Tripoliti EE, Fotiadis DI (2009). A Bayesian spatio-temporal approach for the analysis of "
        "fMRI data with non-stationary noise."
    ),
    "Stephens, 2017": "Stephens M (2017). False discovery rates: a new deal. Biostatistics 18:275-294.",
}
